"""The JAX settings under which the library's own code runs, whatever the user has set."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def own() -> Iterator[None]:
    """Allows mixed dtypes and transfers between host and device, which a user may have forbidden.

    The solvers do arithmetic on masks, counts and floats together, and they copy settings and
    statuses to and from the device. The user's functions are traced outside this context, so the
    user's own settings still apply to them.
    """
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield
