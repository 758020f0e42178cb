"""The JAX settings under which the library's own code runs, in any thread."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

_TRANSFER_GUARDS: tuple[Any, ...] = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)


@contextlib.contextmanager
def own() -> Iterator[None]:
    """Allows mixed dtypes and transfers between host and device, which a user may have forbidden.

    The solvers do arithmetic on masks, counts and floats together, and they copy settings and
    statuses to and from the device. The user's functions are traced outside this context, so the
    user's own settings still apply to them.
    """
    # A solve comes here dozens of times, and reading the settings is far quicker than setting them.
    allowed = all(guard.value in (None, "allow") for guard in _TRANSFER_GUARDS)
    if allowed and jax.numpy_dtype_promotion.value == "standard":
        yield
        return
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield


def for_other_threads() -> Callable[[], contextlib.ExitStack]:
    """Captures the caller's JAX settings for other threads, since each acts on one thread."""
    managers: tuple[Any, ...] = (
        jax.enable_x64,
        jax.default_device,
        jax.default_matmul_precision,
        jax.numpy_rank_promotion,
        jax.numpy_dtype_promotion,
        jax.debug_nans,
        jax.debug_infs,
        jax.check_tracer_leaks,
        jax.enable_checks,
        jax.log_compiles,
        jax.default_prng_impl,
        jax.threefry_partitionable,
        *_TRANSFER_GUARDS,
    )
    values = [manager.value for manager in managers]

    def enter() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for manager, value in zip(managers, values, strict=True):
            stack.enter_context(manager(value))
        return stack

    return enter
