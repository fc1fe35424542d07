"""A reduction and sources that are simple enough to be their own oracles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dscen.panel.memory import ArraySource
from dscen.panel.panel import Panel


@dataclass(frozen=True)
class Sums:
    """Sums whose last bits depend on their order, and the first and last row of each block."""

    shift: Any = 0.0
    transform: Any = None
    name: str = "sums"

    def chunk(self, blocks):
        total, ends = np.zeros(()), []
        for block in blocks:
            values = block.values if self.transform is None else self.transform(block.values)
            total = total + (values + np.sum(self.shift)).sum()
            ends.append(block.positions(np.array([0, len(values) - 1])))
        return {"total": np.asarray(total), "ends": np.array(ends, dtype=np.int64).reshape(-1, 2)}

    def combine(self, left, right):
        ends = np.concatenate([left["ends"], right["ends"]])
        return {"total": np.asarray(left["total"] + right["total"]), "ends": ends}


class CutSource(ArraySource):
    """An array in blocks of any length, whose parts go through `wrap`."""

    def __init__(self, values, block_rows, wrap=None):
        super().__init__(values, [f"x{i}" for i in range(values.shape[1])])
        self.bounds = np.append(np.arange(0, len(values), block_rows), len(values))
        self._wrap = wrap

    def part(self, first, last):
        arrays = super().part(first, last)
        return arrays if self._wrap is None else self._wrap(arrays, first)


def rough_values(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n_rows, 1)) * 10.0 ** rng.integers(-6, 6, (n_rows, 1))


def cut_panel(values, block_rows=1000, wrap=None, missing="error"):
    return Panel(CutSource(values, block_rows, wrap), missing)


def covers_each_row_once(partial, n_rows):
    first, last = partial["ends"].T
    return first[0] == 0 and last[-1] == n_rows - 1 and np.array_equal(first[1:], last[:-1] + 1)
