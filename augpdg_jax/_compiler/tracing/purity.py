"""Recognises the library functions whose results depend on their arguments alone.

The rules name what is allowed. Anything else might read a file, a clock or a random state.
"""

import sys
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PURE_PACKAGES = ("jax", "math", "optax")
_FILE_READERS = ("fromfile", "load")
_PURE_NAMES = {
    "builtins": """abs all any bool dict divmod enumerate filter float int isinstance len list map
        max min pow range reversed round slice sorted sum tuple zip""".split(),  # noqa: SIM905
    "functools": ["partial"],
    "numpy": """arange array asarray dtype eye finfo float32 float64 full identity indices int32
        int64 ndarray ones tri tril_indices triu_indices zeros""".split(),  # noqa: SIM905
}
# NumPy's arithmetic has these two types. Its random numbers and its readers of files do not.
_NUMPY_TYPES = np.ufunc, type(np.sum)
_NAMELESS = jax.Array, jnp.r_, jnp.c_, np.r_, np.c_


def is_pure(value: Any) -> bool:
    """Whether this is a library's own function, and one that reads nothing but its arguments."""
    if any(value is known for known in _NAMELESS):
        return True
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return False
    # A wrapper such as `jax.vmap(jnp.sum)` takes the name of what it wraps, but is not found by it.
    if getattr(sys.modules.get(module), name, None) is not value:
        return False
    package = module.partition(".")[0]
    if package in _PURE_PACKAGES:
        # A trace keeps a callback's function, which could later differ from the user's new one.
        return name not in _FILE_READERS and "callback" not in name
    is_arithmetic = package == "numpy" and isinstance(value, _NUMPY_TYPES)
    return is_arithmetic or name in _PURE_NAMES.get(module, ())


def has_fixed_attributes(module: ModuleType) -> bool:
    """The known libraries compute attributes only to load submodules, and to warn of old names."""
    package = module.__name__.partition(".")[0]
    return "__getattr__" not in vars(module) or package in (*_PURE_PACKAGES, "numpy")
