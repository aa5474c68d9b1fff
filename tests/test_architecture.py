import ast
import importlib
import inspect
import re
import subprocess
import sys

import metalib as ml

# A part may import only from parts on lower floors.
FLOORS = [
    {"errors", "digits", "jupyter", "compiling"},
    {"linear"},
    {"experiment", "files", "times"},
    {"fractional"},
    {"designs"},
    {"running", "queues", "reading"},
    {"core"},
    {"noise"},
    {"families"},
    {"gp"},
    {"systems", "validation", "storage", "export"},
    {"selection"},
    {"decisions"},
    {"claims", "plots", "sklearn"},
    {"reporting"},
    {"cli", "__init__"},
    {"__main__"},
]
PUBLIC = [
    "metalib",
    *(f"metalib.{m}" for m in "claims designs plots sklearn systems times validation".split()),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down(root):
    floor = {part: i for i, parts in enumerate(FLOORS) for part in parts}
    for path in (root / "metalib").rglob("*.py"):
        part = path.relative_to(root / "metalib").parts[0].removesuffix(".py")
        for name in imports(path):
            top, second, *_ = [*name.split("."), ""]
            assert top != "matplotlib" or part == "plots", path
            if top == "metalib" and second not in ("", part):
                assert floor[second] < floor[part], f"{path.name} imports {name}"


def test_no_module_touches_the_private_names_of_another(root):
    theirs = {"_replace", "_asdict", "_fields", "_getframe", "_repr_svg_"}  # Python's and IPython's
    for path in (root / "metalib").rglob("*.py"):
        assert not [name for name in imports(path) if re.search(r"\._[^_]", name)], path
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name)}
        own |= {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        assert {n.attr for n in attributes if re.match("_[^_]", n.attr)} <= own | theirs, path


def test_heavy_libraries_are_imported_only_when_needed():
    code = "import sys, metalib; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {
        "scipy.stats",
        "numba",
        "matplotlib",
        "papermill",
        "joblib",
        "IPython",
        "tqdm",
    } & set(loaded)


def _members(cls):
    own = [base for base in cls.__mro__[::-1] if base.__module__.startswith("metalib")]
    return {name: each for base in own for name, each in vars(base).items()}.items()


def public_things():
    """Every public function, class and member, by its full name."""
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}", thing
            for member, each in _members(thing) if inspect.isclass(thing) else []:
                if member[0] != "_" and not member.endswith("_request"):  # scikit-learn adds those
                    yield f"{module.__name__}.{name}.{member}", getattr(each, "__func__", each)


def signatures():
    for name, thing in public_things():
        plain = not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception))
        found = [] if plain else inspect.signature(thing).parameters.values()
        yield name, ["*" * (p.kind == p.KEYWORD_ONLY) + p.name for p in found if p.name[0] != "_"]


def test_released_names_and_arguments_remain(root):
    now = dict(signatures())
    for line in (root / "tests" / "data" / "public_api.txt").read_text().splitlines():
        name, *words = line.split()
        positional = [word for word in words if word[0] != "*"]
        assert now[name][: len(positional)] == positional, name
        assert {w.strip("*") for w in words} <= {w.strip("*") for w in now[name]}, name


def test_every_public_name_is_in_the_manual(root):
    words = set(re.findall(r"\w+", (root / "docs" / "api.md").read_text(encoding="utf-8")))
    assert not {name for m in PUBLIC for name in importlib.import_module(m).__all__} - words


def test_the_method_lists_every_constant_of_the_engine_with_its_value(root):
    rows = (root / "docs" / "methods.md").read_text(encoding="utf-8").splitlines()
    names = "choice", "error_bound", "verdict", "planning", "statistics"
    selection = [f"selection/{name}" for name in names]
    for pattern in ("noise/*", "gp/*", *selection):
        for path in (root / "metalib").glob(f"{pattern}.py"):
            module = importlib.import_module(f"metalib.{path.parent.name}.{path.stem}")
            own = " ".join(row for row in rows if f"`{path.parent.name}/{path.stem}`" in row)
            lines = re.findall(r"(?m)^([A-Z_][A-Z_, ]+) = ", path.read_text(encoding="utf-8"))
            for name in re.findall(r"\w+", " ".join(lines)):
                value = getattr(module, name)
                listed = value if isinstance(value, int | float | tuple) else ""
                assert isinstance(value, str) or f"`{name}` = {listed}" in own, (path.name, name)


def test_errors_are_one_family():
    assert all(
        issubclass(e, ml.MetalibError)
        for e in (ml.DataError, ml.FitError, ml.RegionError, ml.SimulationError)
    )
    assert issubclass(ml.MetalibError, ValueError)
