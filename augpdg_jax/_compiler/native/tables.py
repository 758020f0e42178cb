"""Index tables for kernels."""

import numpy as np
from numpy.typing import ArrayLike


def rounded(size: int) -> int:
    """A size with at most three leading bits, so that nearly equal sizes share compiled code."""
    step = 1 << max(0, int(size).bit_length() - 3)
    return max(1, -(-size // step) * step)


def table(values: ArrayLike) -> np.ndarray:
    """The values as a flat table, with room to spare that no kernel reads."""
    flat = np.ravel(values).astype(np.int32)
    return np.pad(flat, (0, rounded(flat.size) - flat.size))


def grouped(keys: np.ndarray, count: int, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compressed storage: where each key's entries start, and the entries in the order of keys."""
    starts = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=count))])
    return starts.astype(np.int32), np.stack(columns, axis=1)[np.argsort(keys, kind="stable")]
