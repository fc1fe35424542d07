"""A loss as the user gives it: holdings, or a function of a block of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dscen.engine import Block
from dscen.engine.passes.profile import split_block
from dscen.errors import DscenError, warn
from dscen.numerics.arrays import Floats, require_unmasked
from dscen.phrases import listing
from dscen.sources.vectors import is_named, read_vectors

_SLICE_VALUES = 2**20


@dataclass(frozen=True)
class Losses:
    """A function that gives k losses for each row, and their names."""

    function: Callable[[Floats], Floats]
    """It maps (n, d) rows to (n, k) finite numbers."""
    names: tuple[Any, ...]

    def of_block(self, block: Block) -> Iterator[Block]:
        """Yield blocks whose values are the losses, short enough however many those are."""
        for part in slices(block, len(self.names)):
            yield Block(self.function(part.values), part.weights, part.start, part.offsets)


def slices(block: Block, width: int) -> Iterator[Block]:
    """Cut a block into parts so short that `width` numbers for each row take little memory."""
    return split_block(block, max(256, _SLICE_VALUES // width))


@dataclass(frozen=True)
class HoldingsLoss:
    """The losses −x·p on a row x of returns, for each row p of the (k, d) holdings."""

    holdings: Floats

    def __call__(self, rows: Floats) -> Floats:
        return rows @ self._loss_per_return

    @cached_property
    def _loss_per_return(self) -> Floats:
        return -self.holdings.T


@dataclass(frozen=True)
class CheckedLoss:
    """The user's function, which gets a copy of the rows and must give finite numbers."""

    function: Callable[[Floats], Any]
    count: int | None = None

    def __call__(self, rows: Floats) -> Floats:
        try:
            values = np.asanyarray(self.function(rows.copy()))
        except MemoryError:
            raise
        except Exception as error:
            raise DscenError(
                f"`loss` raised {type(error).__name__}: {error}\nIt was given a NumPy array of "
                f"shape {rows.shape}, whose last axis has the panel's variables in their order."
            ) from error
        require_unmasked(values, "what `loss` returned")
        values, shape = np.asarray(values), values.shape
        if values.ndim == 1:
            values = values[:, None]
        fits = values.ndim == 2 and len(values) == len(rows) and values.shape[1]
        if not fits or self.count not in (None, values.shape[1]) or values.dtype.kind not in "biuf":
            wanted = f"({len(rows)},)" if self.count == 1 else f"({len(rows)}, {self.count or 'k'})"
            raise DscenError(
                f"`loss` returned {values.dtype} values of shape {shape} for a block of shape "
                f"{rows.shape}. It must return real numbers, for each row: shape {wanted}."
            )
        if not (finite := np.isfinite(values)).all():
            row, column = np.argwhere(~finite)[0]
            raise DscenError(
                f"`loss` is {values[row, column]} for the row {rows[row]}. Make it finite on every "
                "row, with a large penalty where a decision fails."
            )
        return values.astype(np.float64)


def read_loss(
    loss: Any, variables: Sequence[str], some_rows: Callable[[], Floats], *, reordered: bool
) -> Losses:
    """Read the argument `loss`: holdings, or a function, which is tried on `some_rows`.

    `reordered` tells that the user listed the variables in another order than they have here.
    """
    if reordered and not is_named(loss):
        warn(
            f"`loss` takes the variables in the source's order, {listing(variables)}, which is not "
            "the order in which they were listed. Holdings in a Series are aligned by name."
        )
    if callable(loss):
        count = row_wise(CheckedLoss(loss), some_rows()).shape[1]
        return Losses(CheckedLoss(loss, count), tuple(range(count)))
    holdings = read_vectors(loss, variables, "`loss`", "a function of a block of rows")
    if not np.isfinite(holdings).all():
        raise DscenError("`loss` has missing or infinite holdings. Write 0 for what is not held.")
    if isinstance(loss, pd.Series) and loss.name is not None:
        return Losses(HoldingsLoss(holdings), (loss.name,))
    names = loss.index if isinstance(loss, pd.DataFrame) else range(len(holdings))
    return Losses(HoldingsLoss(holdings), tuple(names))


def row_wise(function: Callable[[Floats], Floats], rows: Floats) -> Floats:
    """Return the losses of these rows, after checking that each depends on its own row alone."""
    values, some = function(rows), slice(len(rows) // 2, None, 3)
    again = function(rows[some])
    if again.shape != values[some].shape or np.any(
        np.abs(again - values[some]) > 1e-6 * np.abs(values).max(axis=0)
    ):
        raise DscenError(
            "`loss` gave other values for the same rows in another block. It sees the panel in "
            "pieces, so each row's loss must depend on that row alone: compute any means or "
            "quantiles beforehand, and use no random numbers."
        )
    return values
