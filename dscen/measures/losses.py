"""A loss as the user gives it: holdings, or a function of a block of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dscen.engine import Block
from dscen.engine.passes.profile import split_block
from dscen.errors import DscenError
from dscen.numerics.arrays import Floats, require_unmasked
from dscen.numerics.risk import weighted_cvar
from dscen.numerics.scaling import Spread
from dscen.phrases import listing
from dscen.sources.vectors import read_vectors

_SLICE_VALUES = 2**19


@dataclass(frozen=True)
class Losses:
    """A function that gives k losses for each row, and their names."""

    function: Callable[[Floats], Floats]
    """It maps (n, d) rows to (n, k) finite numbers."""
    names: tuple[Any, ...]
    lines: "Losses | None" = None
    """If the one loss is a total that is to be allocated, the lines that it adds up."""

    @property
    def columns(self) -> "Losses":
        """What the user's `loss` gives: the lines of a total, or else these losses."""
        return self.lines or self

    def total(self) -> "Losses":
        """Return the sum of these losses, with them as its lines."""
        if isinstance(self.function, HoldingsLoss):
            return Losses(HoldingsLoss(self.function.holdings.sum(axis=0)[None]), ("total",), self)
        return Losses(partial(_total, self.function), ("total",), self)

    def notes_on_sign(self, spread: Spread, cvars: Floats) -> list[str]:
        """Note holdings that risk nothing but may gain much, as on a table of losses.

        `cvars` has the shape (levels, k).
        """
        is_riskless = (np.abs(cvars) <= 0.01 * spread.deviation).any(axis=0)
        is_upside_down = is_riskless & (-spread.least > 10 * np.abs(spread.greatest))
        if not (isinstance(self.function, HoldingsLoss) and is_upside_down.any()):
            return []
        which = f" {listing(compress(self.names, is_upside_down))}" if len(self.names) > 1 else ""
        return [
            f"The holdings{which} have a CVaR of 0, and a long tail of gains. Holdings p lose -x·p "
            "on a row x, so if the panel holds losses, give them the opposite sign."
        ]

    def notes_on_scenarios(self, points: Floats, weights: Floats, levels: ArrayLike) -> list[str]:
        """Give `notes_on_sign` from scenarios. A function is not called, as it may be dear."""
        if not isinstance(self.function, HoldingsLoss):
            return []
        values = self.function(points)
        cvars = weighted_cvar(values, weights, levels)
        return self.notes_on_sign(Spread.of(values.T, weights), cvars)

    def of_block(self, block: Block) -> Iterator[Block]:
        """Yield blocks whose values are the losses, short enough however many those are."""
        for rows in slices(block, len(self.names)):
            yield Block(self.by_loss(rows.values).T, rows.weights, rows.start, rows.offsets)

    def by_loss(self, rows: Floats) -> Floats:
        """Return the (k, n) losses of (n, d) rows, with each loss's values side by side."""
        if isinstance(self.function, HoldingsLoss):
            return -self.function.holdings @ rows.T
        return np.ascontiguousarray(self.function(rows).T)


def _total(function: Callable[[Floats], Floats], rows: Floats) -> Floats:
    return function(rows).sum(axis=1, keepdims=True)


def slices(block: Block, width: int) -> Iterator[Block]:
    """Cut a block into blocks so short that `width` numbers for each row take little memory."""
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
        values = self.as_numbers(rows)
        if not (finite := np.isfinite(values)).all():
            row, column = np.argwhere(~finite)[0]
            raise DscenError(
                f"`loss` is {values[row, column]} for the row {rows[row]}. Make it finite on every "
                "row, with a large penalty where a decision fails."
            )
        return values

    def as_numbers(self, rows: Floats) -> Floats:
        """Return the (n, k) losses, which may not be finite."""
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
        return values.astype(np.float64)


def allocated(losses: Losses | None, variables: Sequence[str]) -> Losses:
    """Return the total of these losses, or of the positions of one vector of holdings."""
    if losses is None:
        raise DscenError(
            "`allocate` needs a `loss` (--portfolios): holdings, or a function of a block of rows."
        )
    if isinstance(losses.function, HoldingsLoss) and len(losses.names) == 1:
        losses = Losses(HoldingsLoss(np.diag(losses.function.holdings[0])), tuple(variables))
    return losses.total()


def read_loss(loss: Any, variables: Sequence[str], some_rows: Callable[[], Floats]) -> Losses:
    """Read the argument `loss`: holdings, or a function, which is tried on `some_rows`."""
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
            "blocks, so each row's loss must depend on that row alone: compute any means or "
            "quantiles beforehand, and use no random numbers."
        )
    return values
