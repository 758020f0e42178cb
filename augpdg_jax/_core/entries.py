"""The pattern of a sparse matrix."""

from typing import NamedTuple

import numpy as np


class Entries(NamedTuple):
    """A matrix's nonzeros. `places` holds the index of each one in a separate array of values."""

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray

    @property
    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.places)

    def where(self, mask: np.ndarray) -> "Entries":
        return Entries(*(part[mask] for part in self))

    def joined(self, other: "Entries") -> "Entries":
        return Entries(*map(np.concatenate, zip(self, other, strict=True)))
