"""Index tables for kernels."""

import numpy as np
from numpy.typing import ArrayLike


def rounded(size: int) -> int:
    """Rounds a size up to three significant bits, so that close sizes share compiled code."""
    step = 1 << max(0, int(size).bit_length() - 3)
    return max(1, -(-size // step) * step)


def table(values: ArrayLike) -> np.ndarray:
    """Returns the values as a flat table, padded to a rounded size. No kernel reads the padding."""
    flat = np.ravel(values).astype(np.int32)
    return np.pad(flat, (0, rounded(flat.size) - flat.size))


def grouped(keys: np.ndarray, count: int, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups entries by key, as compressed sparse row storage does.

    It returns where each key's entries start, and the entries in the order of their keys.
    """
    starts = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=count))])
    return starts.astype(np.int32), np.stack(columns, axis=1)[np.argsort(keys, kind="stable")]
