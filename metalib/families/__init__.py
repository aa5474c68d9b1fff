"""Polynomials, curves and neural networks. Importing each module here registers its classes."""

import importlib
import pkgutil

for _module in pkgutil.walk_packages(__path__, f"{__name__}."):
    if not _module.name.endswith(".kernel"):  # compiled on first use, since numba is slow to load
        importlib.import_module(_module.name)
