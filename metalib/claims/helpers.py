"""Finding the modules that lie beside the project's notebooks."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

from metalib.errors import MetalibError

_INSTALLED_FROM = Path(__file__).resolve().parents[2]  # the project, if it was installed in place
_MARK = "notebooks/course.py"  # by which the project's folder is recognised


def helper(name: str) -> ModuleType:
    """Import a module of the project's `notebooks` folder, whatever the working folder is.

    Args:
        name: The module's name. A file of that name in the working folder comes first.

    Returns:
        The module.

    Raises:
        MetalibError: The working folder is outside the project, and metalib was not installed from
            the project in editable mode.

    Example:
        >>> import metalib as ml
        >>> ml.claims.helper("diagrams").__name__
        'diagrams'
    """
    here = Path.cwd()
    roots = [root for root in (here, *here.parents, _INSTALLED_FROM) if (root / _MARK).exists()]
    files = [file for root in roots for file in root.glob(f"notebooks/**/{name}.py")]
    file = next(filter(Path.exists, [here / f"{name}.py", *files]), None)
    if file is None:
        raise MetalibError(
            f"cannot find {name}.py; run the notebook within the project's folder, or install "
            "metalib from there with: pip install --editable ."
        )
    if str(file.parent) not in sys.path:
        sys.path.insert(0, str(file.parent))
    return importlib.import_module(name)
