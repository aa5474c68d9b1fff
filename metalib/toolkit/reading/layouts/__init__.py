"""Layouts other than one column a quantity. Each module here is imported, and registers itself."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__, f"{__name__}."):
    importlib.import_module(_module.name)
