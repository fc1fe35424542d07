"""A linear programme whose variables and constraints are named by arrays of their numbers."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse


class Solution(NamedTuple):
    values: np.ndarray
    duals: np.ndarray
    basis: highspy.HighsBasis


class LinearProgramme:
    def __init__(self):
        self._columns, self._rows, self._entries = [], [], []

    def variables(self, costs, least=0.0, most=np.inf) -> np.ndarray:
        """Add a variable for each of these costs."""
        return _appended(self._columns, costs, least, most)

    def require(self, terms, sense: str, bound=0.0) -> np.ndarray:
        """Hold Σ factor · variables "<=" or "==" the bound, for each element. Arrays broadcast."""
        bound, *parts = np.broadcast_arrays(bound, *(part for term in terms for part in term))
        rows = _appended(self._rows, bound if sense == "==" else -np.inf, bound)
        for factors, columns in zip(parts[::2], parts[1::2], strict=True):
            self._entries.append((factors.ravel(), rows.ravel(), columns.ravel()))
        return rows

    def minimise(self, basis: highspy.HighsBasis | None = None) -> Solution:
        """Solve it, perhaps from the basis of a programme of the same shape."""
        model, solver = highspy.HighsLp(), highspy.Highs()
        model.col_cost_, model.col_lower_, model.col_upper_ = np.hstack(self._columns)
        model.row_lower_, model.row_upper_ = np.hstack(self._rows)
        model.num_row_, model.num_col_ = shape = len(model.row_lower_), len(model.col_cost_)
        factors, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix, stored = sparse.csc_array((factors, (rows, columns)), shape), model.a_matrix_
        stored.start_, stored.index_, stored.value_ = matrix.indptr, matrix.indices, matrix.data
        solver.setOptionValue("output_flag", False)
        solver.passModel(model)
        if basis is not None:
            solver.setBasis(basis)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(solver.modelStatusToString(solver.getModelStatus()))
        found = solver.getSolution()
        return Solution(np.array(found.col_value), np.array(found.row_dual), solver.getBasis())


def _appended(table: list[np.ndarray], *fields) -> np.ndarray:
    """Add entries with these fields to the table, and return their numbers in the same shape."""
    fields, first = np.broadcast_arrays(*fields), sum(part.shape[1] for part in table)
    table.append(np.array([field.ravel() for field in fields], float))
    return first + np.arange(fields[0].size).reshape(fields[0].shape)
