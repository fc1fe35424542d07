"""A statistic and sources that are simple enough to be their own oracles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Statistic
from dscen.engine.panel import Panel, even_bounds
from dscen.sources.opening import open_as_given
from dscen.sources.tables.source import TableSource


@dataclass(frozen=True)
class Sums(Statistic):
    """Sums whose last bits depend on their order, and the first and last row of each block."""

    shift: Any = 0.0
    transform: Any = None

    def start(self):
        return {"total": np.zeros(()), "ends": np.empty((0, 2), dtype=np.int64)}

    def add(self, state, block):
        values = block.values if self.transform is None else self.transform(block.values)
        ends = block.positions(np.array([0, len(values) - 1]))
        total = (values + np.sum(self.shift)).sum()
        return Sums.merge(self, state, {"total": total, "ends": ends[None]})

    def merge(self, left, right):
        ends = np.concatenate([left["ends"], right["ends"]])
        return {"total": np.asarray(left["total"] + right["total"]), "ends": ends}


class CutSource(TableSource):
    """An array in blocks of any length, whose parts go through `wrap`."""

    def __init__(self, values, block_rows, wrap=None):
        super().__init__(
            open_as_given(pd.DataFrame(values).add_prefix("x"), undated="keep").source.table
        )
        vars(self)["bounds"] = even_bounds(len(values), block_rows)
        self.array, self.wrap = values, wrap

    def blocks(self, first, last):
        arrays = [self.array[self.bounds[i] : self.bounds[i + 1]] for i in range(first, last)]
        return arrays if self.wrap is None else self.wrap(arrays, first)

    def facts(self):
        return {"kind": "rows", "rows": self.array}


def rough_values(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n_rows, 1)) * 10.0 ** rng.integers(-6, 6, (n_rows, 1))


def cut_panel(values, block_rows=1000, wrap=None, missing="error"):
    return Panel(CutSource(values, block_rows, wrap), missing)


def covers_each_row_once(partial, n_rows):
    first, last = partial["ends"].T
    return first[0] == 0 and last[-1] == n_rows - 1 and np.array_equal(first[1:], last[:-1] + 1)
