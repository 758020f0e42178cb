"""Imports single problems from sif2jax, since importing the whole package takes about a minute."""

import functools
import importlib
import importlib.util
import re
import sys
from pathlib import Path
from typing import Any

_EXPORT = re.compile(r"^from \.(\w+) import (\([^)]*\)|.*)", re.MULTILINE)


def problem(name: str) -> Any:
    """Returns an instance of the class that sif2jax exports under this name."""
    return getattr(importlib.import_module(_modules()[name]), name)()


@functools.cache
def _modules() -> dict[str, str]:
    """Finds each problem's module by reading the imports in its package's `__init__.py`."""
    _register("sif2jax")
    modules = {}
    for index in sorted(_register("sif2jax.cutest").glob("_*/__init__.py")):
        package = f"sif2jax.cutest.{index.parent.name}"
        _register(package)
        for module, names in _EXPORT.findall(re.sub("#.*", "", index.read_text())):
            modules |= dict.fromkeys(re.findall(r"\w+", names), f"{package}.{module}")
    return modules


def _register(package: str) -> Path:
    """Lets a package's modules be imported without its `__init__.py`, and returns its folder."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"{package} is missing. Install the extra named bench.")
    sys.modules.setdefault(package, importlib.util.module_from_spec(spec))
    return Path(spec.origin).parent
