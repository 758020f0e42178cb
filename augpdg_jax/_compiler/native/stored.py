"""Keeps compiled functions on disk, so that a new process neither traces nor compiles them.

The key is known before any tracing. It covers this package's source, the libraries that turn the
source into machine code, and the processor. An entry is a line of JSON and then the object files.
"""

import dataclasses
import hashlib
import itertools
import json
import sys
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import llvmlite
import numpy as np

from ..._core.arrays import PyTree
from . import disk, ffi, machine

_PACKAGE = __name__.partition(".")[0]


class Compiled(NamedTuple):
    """A function's machine code, and what a caller must know of it."""

    handler: ffi.Handler
    results: PyTree  # The leaves are the results' shapes and dtypes, with stand-ins for lengths.
    workspace: list[int]  # These are the stand-in lengths of the arrays in the workspace.


def _source_digest() -> str:
    """Returns a digest of the package's source, or an empty string if the source is missing."""
    files = sorted(Path(__file__).parents[__name__.count(".") - 1].rglob("*.py"))
    try:
        return hashlib.blake2b(b"\0".join(map(Path.read_bytes, files))).hexdigest() if files else ""
    except OSError:
        return ""


# The source is read on import, since an upgrade may replace the files while the process runs.
_SOURCE = _source_digest()


def get(
    function: Callable[..., PyTree],
    static: Sequence[Hashable],
    signature: str,
    build: Callable[[], Compiled],
) -> Compiled:
    """The stored result of `build`, which compiles `function` for the arguments in `signature`."""
    modules = function.__module__, *(type(value).__module__ for value in static)
    if not _SOURCE or any(module.partition(".")[0] != _PACKAGE for module in modules):
        return build()  # The key does not cover code outside this package.
    versions = sys.version, jax.__version__, llvmlite.__version__, np.__version__
    name = f"{function.__module__}.{function.__qualname__}"
    with machine.attempt():
        system = machine.processor()
    key = repr((_SOURCE, versions, system, jax.enable_x64.value, name, static, signature))
    if (content := disk.read(key)) is not None:
        return _decoded(content)
    compiled = build()
    disk.write(key, _encoded(compiled))
    return compiled


def _encoded(compiled: Compiled) -> bytes:
    (name, code), results, workspace = compiled
    ends = list(itertools.accumulate(map(len, code.files)))
    header = json.dumps([name, code.imports, ends, _described(results), workspace])
    return b"".join([header.encode(), b"\n", *code.files])


def _decoded(content: bytes) -> Compiled:
    header, _, data = content.partition(b"\n")
    name, imports, ends, results, workspace = json.loads(header)
    files = [data[start:end] for start, end in itertools.pairwise([0, *ends])]
    return Compiled(ffi.Handler(name, machine.Code(files, imports)), _rebuilt(results), workspace)


def _described(tree: PyTree) -> dict[str, Any]:
    """Converts a tree of shapes to JSON. Its nodes may be tuples, named tuples or dataclasses."""
    if isinstance(tree, jax.ShapeDtypeStruct):
        return {"shape": tree.shape, "dtype": tree.dtype.name}
    kind = type(tree)
    if dataclasses.is_dataclass(tree):
        tree = [getattr(tree, field.name) for field in dataclasses.fields(tree)]
    return {"module": kind.__module__, "type": kind.__name__, "parts": list(map(_described, tree))}


def _rebuilt(described: dict[str, Any]) -> PyTree:
    if "shape" in described:
        return jax.ShapeDtypeStruct(tuple(described["shape"]), np.dtype(described["dtype"]))
    kind = getattr(sys.modules[described["module"]], described["type"])
    parts = map(_rebuilt, described["parts"])
    return kind(parts) if kind in (tuple, list) else kind(*parts)
