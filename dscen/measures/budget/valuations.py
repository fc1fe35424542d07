"""The rows that a dear loss has valued, kept in a checkpoint as soon as each call returns.

A valuation belongs to a row's contents, so the checkpoint knows its panel by contents too: by the
valued rows, and by each variable's range, mean and deviation. It outlives a copy of the panel, or
a change of its format.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dscen.engine.checkpoint import START_ANEW, Saver, checkpoint_folder, read_saved
from dscen.engine.digest import function_digest
from dscen.engine.panel import Panel
from dscen.engine.statistic import member, nested
from dscen.errors import DscenError
from dscen.measures.losses import CheckedLoss
from dscen.numerics.arrays import Flags, Floats
from dscen.numerics.rows import Rows
from dscen.numerics.scaling import Spread

_FILE = "valuations.npz"
_N_REPEATED = 3
"""So many saved rows are valued again if the function has changed."""


@dataclass(frozen=True)
class Batch:
    """The rows of one draw, in its order. Each weighs the probability for which it stands."""

    rows: Rows
    chances: Floats
    """The chance that each had of being drawn from the whole panel."""
    losses: Floats
    """(n, k), with NaN for a row that is still to be valued. Before the first call, k is 1."""

    @property
    def is_open(self) -> Flags:
        return np.isnan(self.losses[:, 0])

    def thinned(self, size: int) -> "Batch":
        """Keep so many rows, evenly spread, and let them stand for all."""
        kept = ((np.arange(size) + 0.5) * len(self.rows) / size).astype(int)
        share, rows = size / len(self.rows), self.rows[kept]
        return Batch(
            rows.weighing(rows.weights / share), self.chances[kept] * share, self.losses[kept]
        )


class Valuations:
    """Calls the user's loss, counts the rows that it gets, and loses none of its answers."""

    def __init__(
        self,
        loss: Callable[[Floats], Any],
        panel: Panel,
        seed: int,
        checkpoint: str | os.PathLike[str] | None,
    ):
        self.batches: list[Batch] = []
        self._loss, self._panel = loss, panel
        self._folder = None if checkpoint is None else checkpoint_folder(checkpoint, panel)
        self._header: dict[str, Any] = {"seed": seed, "functions": [], "repeated": 0}
        self._spread, self._saver = np.empty(0), Saver()
        if self._folder and (saved := read_saved(self._folder / _FILE)):
            self._header, arrays = saved
            self._spread = arrays["spread"]
            for number in range(self._header["batches"]):
                own = member(arrays, f"batch{number}")
                rows = Rows(own["positions"], own["values"], own["masses"])
                self.batches.append(Batch(rows, own["chances"], own["losses"]))
            if self._header["seed"] != seed:
                raise DscenError(
                    f"The checkpoint {self._folder} was made with other options: seed was "
                    f"{self._header['seed']} and is now {seed}.\n{START_ANEW}"
                )

    @property
    def n_spent(self) -> int:
        """The rows that count against the budget."""
        valued = sum(int(np.sum(~batch.is_open)) for batch in self.batches)
        return valued + int(self._header["repeated"])

    def rows(self, n_batches: int | None = None) -> Rows:
        """Return the rows of the first batches, or of all."""
        width = (
            self._panel.n_variables if not self.batches else self.batches[0].rows.values.shape[1]
        )
        none = Rows(np.empty(0, np.int64), np.empty((0, width)), np.empty(0))
        return Rows.joined([none, *(batch.rows for batch in self.batches[:n_batches])])

    def losses(self, n_batches: int | None = None) -> Floats:
        """Return the (n, k) losses of those rows."""
        return np.concatenate([batch.losses for batch in self.batches[:n_batches]])

    def resume(self, spread: Spread, present: Rows, budget: int) -> None:
        """Verify what was saved, and finish the call that was under way.

        The panel has this `spread`, and holds the rows `present` at the saved rows' positions.
        """
        saved = self.rows()
        if self._spread.size and not (
            np.array_equal(saved.values[np.argsort(saved.positions)], present.values)
            and _is_same_spread(Spread.from_array(self._spread), spread)
        ):
            raise DscenError(
                f"The checkpoint {self._folder} was made from other data, or the panel has "
                f"changed since, or is opened with other options.\n{START_ANEW}"
            )
        self._spread = spread.to_array()
        if self.n_spent and function_digest(self._loss) not in self._header["functions"]:
            self._require_same_answers()
        if self.batches and self.batches[-1].is_open.all():
            # The same rows are asked for, since an outside system may have valued them by now.
            planned = self.batches.pop()
            if (size := min(len(planned.rows), budget - self.n_spent)) > 0:
                self.batches.append(planned.thinned(size))
        if self.batches and self.batches[-1].is_open.any():
            self._value_open_rows()

    def add(self, rows: Rows, chances: Floats) -> None:
        """Value a new batch, unless it is empty."""
        if len(rows):
            self.batches.append(Batch(rows, chances, np.full((len(rows), 1), np.nan)))
            self._value_open_rows()

    def _value_open_rows(self) -> None:
        batch = self.batches[-1]
        rows = batch.rows[batch.is_open]
        # Saving first shows that the folder can be written, before anything dear is at stake.
        self._save()
        try:
            found = self._call(rows)
            is_finite = np.isfinite(np.abs(found).max(axis=1))
            losses = batch.losses + np.zeros(found.shape[1])
            losses[batch.is_open] = np.where(is_finite[:, None], found, np.nan)
            self.batches[-1] = replace(batch, losses=losses)
        finally:
            self._save()
        if not is_finite.all():
            first = np.argmin(is_finite)
            value = found[first][~np.isfinite(found[first])][0]
            kept = " The checkpoint keeps all other valuations." if self._folder else ""
            raise DscenError(
                f"`loss` is {value} for {self._locate(rows.positions[first])}, whose values are "
                f"{rows.values[first]}. Make it finite on every row.{kept}"
            )

    def _require_same_answers(self) -> None:
        """Value the least, a middling and the greatest of the saved losses again."""
        done = [(b.rows[~b.is_open], b.losses[~b.is_open]) for b in self.batches]
        rows = Rows.joined([rows for rows, _ in done])
        saved = np.concatenate([losses for _, losses in done if len(losses)])
        ranks = np.unique(np.linspace(0, len(saved) - 1, _N_REPEATED).astype(int))
        chosen = np.argsort(saved.sum(axis=1))[ranks]
        found, saved = self._call(rows[chosen]), saved[chosen]
        differs = ~np.isclose(found, saved, rtol=1e-9, atol=1e-12 * np.abs(saved).max())
        if differs.any():
            row, column = np.argwhere(differs)[0]
            raise DscenError(
                f"The checkpoint {self._folder} was made with another `loss`: for "
                f"{self._locate(rows.positions[chosen[row]])} it gave {saved[row, column]}, and "
                f"now gives {found[row, column]}.\n{START_ANEW}"
            )
        self._header["repeated"] += len(chosen)
        self._save()

    def _call(self, rows: Rows) -> Floats:
        n_losses = self.batches[0].losses.shape[1] if self.n_spent else None
        return CheckedLoss(self._loss, n_losses).as_numbers(rows.values)

    def _locate(self, position: int) -> str:
        sketched = self._panel.sketched
        if sketched and sketched.positions is not None:
            return f"row {sketched.positions[position]}"
        return self._panel.source.locate(int(position))

    def _save(self) -> None:
        if self._folder is None:
            return
        # A function that counts its calls changes its own digest, so every one is remembered.
        functions = sorted({*self._header["functions"], function_digest(self._loss)})
        if not self.n_spent:
            functions = [function_digest(self._loss)]
        self._header |= {"functions": functions, "batches": len(self.batches)}
        batches = {
            f"batch{number}": {
                "positions": batch.rows.positions,
                "values": batch.rows.values,
                "masses": batch.rows.weights,
                "chances": batch.chances,
                "losses": batch.losses,
            }
            for number, batch in enumerate(self.batches)
        }
        arrays = nested(batches) | {"spread": self._spread}
        self._saver.save(self._folder / _FILE, self._header, arrays)


def _is_same_spread(saved: Spread, found: Spread) -> bool:
    """Sums that are taken in other blocks may differ in their last digits."""
    return (
        np.array_equal([saved.least, saved.greatest], [found.least, found.greatest])
        and bool(np.isclose(saved.mass, found.mass, rtol=1e-12, atol=0))
        and np.allclose(saved.deviation, found.deviation, rtol=1e-11, atol=0)
        and np.allclose(saved.scaling.standardise(found.scaling.mean), 0, atol=1e-9)
    )
