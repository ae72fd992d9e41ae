"""Average a model's values over the cells of a target that is coarser, such as a zonal mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rain.support.arrays import Array

OUTSIDE = -1  # in place of an index, for something that belongs to no cell or row


@dataclass(frozen=True, eq=False)
class Coarsening:
    """Replaces each of some values by the mean of a cell. The values are counted in C order.

    Attributes:
        cells: For each value, the cell whose mean replaces it, or OUTSIDE.
        term_cells: For each term of those means, the cell that it belongs to.
        term_values: The value that it takes.
        term_weights: Its weight.
    """

    cells: Array
    term_cells: Array
    term_values: Array
    term_weights: Array

    @classmethod
    def joined(cls, parts: Sequence[tuple["Coarsening", Array]], size: int) -> "Coarsening":
        """Return that of `size` values, given some of them and their places. The rest stay."""
        cells = np.arange(size)  # each is a cell of its own, and the parts' cells come after
        terms = [(np.arange(size), np.arange(size), np.ones(size))]
        count = size
        for part, places in parts:
            cells[places] = np.where(part.cells == OUTSIDE, OUTSIDE, count + part.cells)
            terms.append((count + part.term_cells, places[part.term_values], part.term_weights))
            count += part.cell_count
        return cls(cells, *map(np.concatenate, zip(*terms, strict=True)))

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return int(max(self.cells.max(), self.term_cells.max(initial=OUTSIDE))) + 1

    @property
    def cell_sizes(self) -> Array:
        """For each value, the number of values that have its cell."""
        _, places, sizes = np.unique(self.cells, return_inverse=True, return_counts=True)
        return sizes[places]

    @property
    def shared_cells(self) -> Array:
        """For each value, its cell if another value has it too, and otherwise OUTSIDE."""
        return np.where(self.cell_sizes > 1, self.cells, OUTSIDE)

    def __call__(self, values: Array) -> Array:
        """Coarsen values. A NaN stays as it is, and has no part in any mean."""
        flat = values.ravel()
        terms = flat[self.term_values]
        weights = self.term_weights * ~np.isnan(terms)
        totals = np.bincount(self.term_cells, weights * np.nan_to_num(terms), self.cell_count)
        cover = np.bincount(self.term_cells, weights, self.cell_count)
        means = totals / np.where(cover > 0, cover, np.nan)
        is_missing = np.isnan(flat) | (self.cells == OUTSIDE)
        return np.where(is_missing, np.nan, means[self.cells]).reshape(values.shape)
