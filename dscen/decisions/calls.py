"""Decisions as numbers, and the calls of the user's `loss` with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dscen.errors import DscenError
from dscen.measures.losses import CheckedLoss
from dscen.numerics.arrays import Floats, require_unmasked
from dscen.phrases import listing
from dscen.sources.vectors import is_named, read_vectors

Decision: TypeAlias = NDArray[Any]
"""Its entries are float64, or the whole numbers or booleans that `solve` returned."""


class DecisionReader:
    """Turns what `solve` returns into numbers, in the same order each round."""

    def __init__(self, holdings: Sequence[str] | None):
        self._holdings = holdings
        self._length = None if holdings is None else len(holdings)
        self.index: pd.Index | None = None
        """That of the first Series that `solve` returned."""
        self.n_free = 0
        """The last decision's entries that differ from each other, and so rest on no bound."""

    def read(self, decision: Any) -> Decision:
        if isinstance(decision, pd.Series) and self._holdings is None:
            decision = self._in_first_order(decision)
        elif isinstance(decision, pd.Series) and self._holdings and is_named(decision):
            decision = read_vectors(decision, self._holdings, "The decision", "a Series")[0]
        require_unmasked(decision, "what `solve` returned")
        values = as_array(decision)
        if values.ndim != 1 or not values.size or values.dtype.kind not in "biuf":
            raise DscenError(
                f"`solve` returned {decision!r:.80}, but a decision is a 1-D array or a Series of "
                "real numbers."
            )
        if len(values) != (self._length or len(values)):
            symptom = f"`solve` returned {len(values)} numbers, against"
            if self._holdings is None:
                raise DscenError(f"{symptom} the first round's {self._length}.")
            raise DscenError(
                f"{symptom} the panel's variables {self._length}. "
                "If a decision is not holdings, say what it loses with `loss`."
            )
        if not np.isfinite(values).all():
            raise DscenError(
                f"`solve` returned {values[~np.isfinite(values)][0]} in its decision. The problem "
                "may be infeasible or unbounded on these scenarios: check the solver's status."
            )
        numbers, self._length = values.astype(np.float64), len(values)
        self.n_free = len(np.unique(np.round(numbers / (np.abs(numbers).max() or 1), 5)))
        return numbers if values.dtype.kind == "f" else values.copy()

    def _in_first_order(self, decision: pd.Series) -> pd.Series:
        if self.index is None or self.index.equals(decision.index):
            self.index = decision.index
            return decision
        if not decision.index.is_unique or set(decision.index) != set(self.index):
            raise DscenError("`solve` returned a Series with other names than in the first round.")
        return decision.reindex(self.index)


@dataclass(frozen=True)
class DecisionLosses:
    """The user's loss at some decisions. Only the first is sure to be one that it can take."""

    loss: Callable[[Any, Floats], Any]
    decisions: Decision
    index: pd.Index | None
    """That of the Series that `solve` returned, if it was one."""

    def __call__(self, rows: Floats) -> Floats:
        values = np.full((len(rows), len(self.decisions)), np.nan)
        for j, entries in enumerate(self.decisions):
            try:
                values[:, j] = self.at(entries, rows)
            except DscenError:
                if j == 0:
                    raise
        return values

    def at(self, entries: Decision, rows: Floats) -> Floats:
        """Return the (n,) losses of any one decision."""
        return CheckedLoss(partial(self.loss, self.as_given(entries)), 1)(rows)[:, 0]

    def as_given(self, entries: Decision) -> Decision | pd.Series:
        """Return a copy of a decision, in the form in which `solve` gives them."""
        return entries.copy() if self.index is None else pd.Series(entries.copy(), self.index)


@dataclass(frozen=True)
class LossAndGradient:
    """The user's loss at one decision, and then its gradient, as the (n, 1 + k) columns."""

    own: DecisionLosses

    def __call__(self, rows: Floats) -> Floats:
        entries, index = self.own.decisions[0], self.own.index
        answer = called("loss", partial(self.own.loss, self.own.as_given(entries)), rows.copy())
        shape = (len(rows), len(entries))
        if not is_pair(answer):
            raise DscenError(
                f"With gradient=True, `loss` must return a pair: the losses, of shape {shape[:1]}, "
                f"and their gradients in the decision, of shape {shape}; got {answer!r:.80}."
            )
        losses, gradients = CheckedLoss(lambda _: answer[0], 1)(rows), answer[1]
        if isinstance(gradients, pd.DataFrame) and index is not None and index.is_unique:
            gradients = gradients[index] if set(gradients) == set(index) else gradients
        require_unmasked(gradients, "the gradients that `loss` returned")
        gradients = as_array(gradients)
        if gradients.shape == shape[:1] and len(entries) == 1:
            gradients = gradients[:, None]
        if gradients.shape != shape or gradients.dtype.kind not in "biuf":
            raise DscenError(
                f"`loss` returned gradients of shape {gradients.shape} and type {gradients.dtype}. "
                f"They must be real numbers, for each row and each entry of the decision: {shape}."
            )
        if not (finite := np.isfinite(gradients)).all():
            row, entry = np.argwhere(~finite)[0]
            raise DscenError(
                f"The gradient of `loss` is {gradients[row, entry]} in the decision's entry "
                f"{listing([entry if index is None else index[entry]])}, for the row {rows[row]}. "
                "Make it finite on every row; at a kink, any subgradient will do."
            )
        return np.hstack([losses, gradients])


class CountedLoss:
    """The user's `loss`, which counts the rows that it gets.

    A worker counts on a copy, and threads race. So whoever makes a pass sets the count afterwards.
    """

    def __init__(self, loss: Callable[[Any, Floats], Any], has_gradient: bool):
        self._loss, self.has_gradient = loss, has_gradient
        self.n_valued = 0

    def __call__(self, decision: Any, rows: Floats) -> Any:
        self.n_valued += len(rows)
        answer = self._loss(decision, rows)
        if not self.has_gradient and is_pair(answer) and len(answer[0]) == len(rows) > 1:
            raise TypeError("it returned a pair. For losses and gradients, pass gradient=True.")
        return answer


def called(name: str, function: Callable[[Any], Any], argument: Any) -> Any:
    """Call the user's function of this name, and name it if it fails."""
    try:
        return function(argument)
    except MemoryError:
        raise
    except Exception as error:
        raise DscenError(f"`{name}` raised {type(error).__name__}: {error}") from error


def as_array(given: Any) -> NDArray[Any]:
    """Turn what a user's function returned into an array. Ragged lists give one of no numbers."""
    try:
        return np.asarray(given)
    except ValueError:
        return np.array(None)


def is_pair(answer: Any) -> bool:
    """Tell a pair of arrays from one array, which may be a list of two numbers."""
    return isinstance(answer, tuple | list) and len(answer) == 2 and np.iterable(answer[0])
