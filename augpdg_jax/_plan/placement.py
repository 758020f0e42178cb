"""Decides which devices a batch runs on, and puts arrays there."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .._core import settings
from .._core.arrays import PyTree, is_traced, is_tracer


@dataclass(frozen=True)
class Placement:
    """One device, or a mesh with the axes that the batch is split along."""

    accelerator: bool
    device: Any = None  # `None` leaves the choice to JAX.
    mesh: Any = None
    axes: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def per_device(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Runs `function(shared, lanes)` on each device's own lanes."""
        if self.mesh is None:
            return function
        specs = PartitionSpec(), PartitionSpec(self.axes)
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
        )

    def put(self, tree: PyTree, split: bool) -> PyTree:
        """Each array split along its first axis, or whole on every device."""
        if self.mesh is None:
            return jax.device_put(tree, self.device)
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes if split else None))
        whole = NamedSharding(self.mesh, PartitionSpec())

        def put(array: Any) -> Any:
            target = sharding if split else whole
            if is_traced(array) or not isinstance(self.mesh, Mesh):
                explicit = AxisType.Explicit in self.mesh.axis_types
                return jax.sharding.reshard(array, target) if explicit else array
            if not target.is_fully_addressable and getattr(array, "is_fully_addressable", True):
                copy = np.asarray(array)  # Every process has the whole array.
                return jax.make_array_from_callback(copy.shape, target, copy.__getitem__)
            return jax.device_put(array, target)

        return jax.tree.map(put, tree)


@settings.own()
def is_staging() -> bool:
    """Whether operations are being traced for later, as under `jit`, and not run now."""
    return get_opaque_trace_state() != _UNTRANSFORMED and is_traced(_identity(np.int32(0)))


_identity = jax.jit(lambda value: value + 0)
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()  # This is JAX's state outside every transformation.


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def host() -> Any:
    """The CPU, or `None` if JAX has been started without that backend."""
    try:
        cpus = jax.local_devices(backend="cpu")
    except RuntimeError:
        return None
    return next((device for device in cpus if not is_accelerator(device)), None)


def default_device() -> Any:
    """JAX puts an array here unless it is committed to another device."""
    return _default_devices()[0]


def _default_devices() -> list[Any]:
    default = jax.default_device.value
    if isinstance(default, jax.Device):
        return [default]
    return jax.local_devices(backend=default)


def committed(tree: PyTree) -> Array | None:
    """An array that ties a call on this pytree to its devices, if there is one."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if not is_tracer(leaf))
    return next((array for array in arrays if getattr(array, "committed", False)), None)


def of_one(tree: PyTree) -> Placement:
    """For a single call on these arrays, which runs where JAX puts it."""
    if (array := committed(tree)) is not None:
        return Placement(is_accelerator(next(iter(array.devices()))))
    return Placement(choose(None, [], None).accelerator)


def choose(devices: Sequence[Any] | None, lanes: list[Any], shared: PyTree) -> Placement:
    """A batch runs on the given devices, or else on its inputs' mesh, or else on all devices."""
    if devices is None:
        devices = _default_devices()
        found = _sharded(lanes, shared)
        if found:
            return Placement(is_accelerator(devices[0]), None, *found)
        if len(devices) == 1 or is_staging():  # Under `jit`, the work follows its inputs.
            return Placement(is_accelerator(devices[0]))
    devices = _checked(devices)
    if len(devices) == 1:
        return Placement(is_accelerator(devices[0]), devices[0])
    found = _sharded(lanes, shared)
    if not (found and _covers(found[0], devices)):
        found = Mesh(np.array(devices), ("batch",)), ("batch",)
    return Placement(is_accelerator(devices[0]), None, *found)


def _covers(mesh: Any, devices: list[Any]) -> bool:
    if isinstance(mesh, Mesh):
        return set(mesh.devices.flat) == set(devices)
    return mesh.size == len(devices)


def _sharded(lanes: list[Any], shared: PyTree) -> tuple[Any, tuple[str, ...]] | None:
    """The mesh that an input is on, and the axes that split the batch."""
    shardings = [
        getattr(jax.typeof(array) if is_traced(array) else array, "sharding", None)
        for array in lanes + jax.tree.leaves(shared)
    ]
    named = [
        (index, s)
        for index, s in enumerate(shardings)
        if isinstance(s, NamedSharding) and s.mesh.size > 1 and not s.mesh.manual_axes
    ]
    for index, sharding in named:
        first = sharding.spec[0] if index < len(lanes) and len(sharding.spec) else None
        if first:
            return sharding.mesh, (first,) if isinstance(first, str) else tuple(first)
    mesh = named[0][1].mesh if named else jax.sharding.get_abstract_mesh()
    if mesh.size <= 1 or mesh.manual_axes:
        return None
    return (mesh if named or is_staging() else jax.sharding.get_mesh()), tuple(mesh.axis_names)


def _checked(devices: Any) -> list[Any]:
    devices = [devices] if isinstance(devices, jax.Device) else devices
    listed = list(np.ravel(devices)) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices(), got {devices!r}")
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"devices must be one or more different devices, got {devices!r}")
    return listed
