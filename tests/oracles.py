"""Plain, slow references that share no code with dscen."""

import itertools

import numpy as np
from scipy.optimize import minimize


def factor_lists(d, degree):
    """Each monomial as the list of its variables, in the paper's order."""
    return [
        list(factors)
        for k in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(d), k)
    ]


def monomials(x, degree):
    return np.column_stack([x[:, f].prod(axis=1) for f in factor_lists(x.shape[1], degree)])


def integer_rank(matrix, prime=2**31 - 1):
    """The rank of a matrix of whole numbers, by elimination modulo a large prime."""
    rows, rank = np.asarray(matrix, np.int64) % prime, 0
    for column in range(rows.shape[1]):
        if len(found := np.flatnonzero(rows[:, column])):
            pivot, rank = rows[found[0]].copy(), rank + 1
            rows = (rows * pivot[column] - np.outer(rows[:, column], pivot)) % prime
    return rank


def _standardised(x, row_weights):
    """The panel in its standardised variables, the map to those, and the rows' shares."""
    origin = np.asarray(x[0], np.longdouble)
    x = np.asarray(x, np.longdouble, order="F") - origin
    shares = np.ones(len(x)) if row_weights is None else row_weights
    shares = np.asarray(shares, np.longdouble) / np.sum(shares, dtype=np.longdouble)
    mean = shares @ x
    centred = x - mean
    scale = np.sqrt(shares @ (centred * centred))
    scale[scale == 0] = 1

    def mapped(points):
        return (np.asarray(points, np.longdouble) - origin - mean) / scale

    return centred / scale, mapped, shares


def standardise(x, points, row_weights=None):
    """The panel and the points in the panel's standardised variables, and the rows' shares."""
    z, mapped, shares = _standardised(x, row_weights)
    return z, mapped(points), shares


def _weighted_moments(z, shares, degree):
    """Each monomial is an earlier one times one variable, as extended precision is slow."""
    terms, sums = {(): shares}, [shares.sum()]
    for *first, last in factor_lists(z.shape[1], degree)[1:]:
        term = terms[tuple(first)] * z[:, last]
        sums.append(term.sum())
        if len(first) + 1 < degree:
            terms[*first, last] = term
    return np.array(sums)


class PanelMoments:
    """A panel's standardised moments in extended precision, by which many sets can be judged."""

    def __init__(self, x, degree, row_weights=None):
        self.x, self.degree = x, degree
        z, self.standardise, shares = _standardised(x, row_weights)
        self.wanted = _weighted_moments(z, shares, degree)

    def gaps(self, points, weights):
        """The moment error, and the worst gap in the sense of exactness."""
        values = monomials(self.standardise(points), self.degree)
        gaps = weights @ values - self.wanted
        worst = np.max(np.abs(gaps) / np.maximum(1, weights @ np.abs(values)))
        return float(np.sqrt(gaps @ gaps / (self.wanted @ self.wanted))), float(worst)

    def assert_exact_rows(self, scenarios):
        assert np.array_equal(scenarios.points, np.asarray(self.x, float)[scenarios.rows])
        assert np.all(np.diff(scenarios.rows) > 0)
        assert np.all(scenarios.weights > 0)
        assert abs(scenarios.weights.sum() - 1) < 1e-13
        assert self.gaps(scenarios.points, scenarios.weights)[1] <= 1e-10
        assert scenarios.exact


def moment_gaps(x, points, weights, degree, row_weights=None):
    return PanelMoments(x, degree, row_weights).gaps(points, weights)


def assert_exact_rows(scenarios, x, order, row_weights=None):
    PanelMoments(x, 2 * order, row_weights).assert_exact_rows(scenarios)


def paper_error(x, points, weights, order=1):
    v, atoms = monomials(x, order), monomials(points, order)
    matrix = v.T @ v / len(x)
    return np.linalg.norm(matrix - (atoms.T * weights) @ atoms) / np.linalg.norm(matrix)


def dense_pivots(x, order, tol=1e-8, most=None):
    """The paper's orthogonal matching pursuit, line by line, on the dense N × N kernel."""
    v = monomials((x - x.mean(axis=0)) / x.std(axis=0), 2 * order)
    n, rank = len(x), np.linalg.matrix_rank(v)
    q = np.linalg.svd(v, full_matrices=False)[0][:, :rank]
    kernel, identity = n * q @ q.T, np.eye(n)
    factor, dual, pivots = np.zeros((n, 0)), np.zeros((n, 0)), []
    diagonal, start = np.diag(kernel).copy(), np.ones(n)
    h, error = start, 1.0
    while error > tol and len(pivots) < min(rank, most or rank):
        p = int(np.argmax(np.abs(h)))
        pivots.append(p)
        ell = (kernel[:, p] - factor @ factor[p]) / np.sqrt(diagonal[p])
        b = (identity[:, p] - dual @ factor[p]) / np.sqrt(diagonal[p])
        factor, dual = np.column_stack([factor, ell]), np.column_stack([dual, b])
        h = h - (b @ start) * ell
        diagonal = diagonal - ell * ell
        error = np.linalg.norm(h) / np.linalg.norm(start)
    return pivots


def cvar(losses, weights, level):
    """Rockafellar and Uryasev's CVaR of each column, splitting the atom at the quantile."""
    columns = np.ascontiguousarray(np.transpose(losses))
    if np.ptp(weights) == 0:  # Sorting the values alone is far faster.
        worst_first = np.sort(columns)[..., ::-1]
    else:
        order = np.argsort(-columns)
        worst_first, weights = np.take_along_axis(columns, order, axis=-1), weights[order]
    mass = np.minimum(np.cumsum(weights, axis=-1), 1 - level)
    return (np.diff(mass, prepend=0) * worst_first).sum(axis=-1) / (1 - level)


def tail_errors(x, points, weights, count=200):
    """The median relative CVaR error over long-only directions, and over long-short ones."""
    rng = np.random.default_rng(987)
    mean, scale, d = x.mean(axis=0), x.std(axis=0), x.shape[1]
    errors = []
    for directions in (rng.dirichlet(np.ones(d), count), rng.standard_normal((count, d))):
        panel, atoms = (-((a - mean) / scale) @ directions.T for a in (x, points))
        even = np.full(len(x), 1 / len(x))
        ratios = [cvar(atoms, weights, a) / cvar(panel, even, a) for a in (0.95, 0.99)]
        errors.append(np.median(np.abs(np.array(ratios) - 1)))
    return errors


def simplex_optimum(design, target):
    """The least ‖w @ design − target‖ over probabilities w, by SciPy's SLSQP."""
    gaps = design - target
    scale = np.median(np.linalg.norm(gaps, axis=1))
    lengths = np.linalg.norm(gaps, axis=1) / scale
    unit = gaps / (scale * lengths[:, None])
    gram = unit @ unit.T
    found = minimize(
        lambda v: (v @ gram @ v, 2 * gram @ v),
        lengths / len(gaps),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(gaps),
        constraints={"type": "eq", "fun": lambda v: v @ (1 / lengths) - 1},
        options={"ftol": 1e-18, "maxiter": 3000},
    )
    weights = np.maximum(found.x, 0) / lengths
    return np.linalg.norm(weights @ gaps) / weights.sum()


def risks(losses, weights, level):
    """VaR and CVaR of one loss, by walking down from its worst value."""
    left, total = 1 - level, 0.0
    for i in np.argsort(-losses):
        total += min(weights[i], left) * losses[i]
        left -= weights[i]
        if left < -1e-12:
            break
    return np.array([losses[i], total / (1 - level)])
