"""Panels that break naive moment matching."""

import numpy as np


def _normal(n=6000, d=3, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def _with(column):
    x = _normal()
    return np.column_stack([x, column(x)])


def _float32_sum():
    x = _normal().astype(np.float32)
    return np.column_stack([x, x[:, 0] + x[:, 1]])


def _rare(n, usual, rare):
    x = _normal(n, 3)
    x[:, 1] = usual(x)
    x[[n // 7, n // 3, 2 * n // 3 + 1], 1] = rare
    return x


def _late_column():
    x = _normal(400_000)
    x[:, 2] = x[:, 0]
    x[150_000:150_500, 2] += 1e-3 * _normal(500, 1, 1)[:, 0]
    return x


def _outlier():
    x = _normal(80_000)
    x[12_345] = [1e6, -3e5, 0.5]
    return x


PANELS = {
    "constant column": lambda: _with(lambda x: np.full(len(x), 0.1)),
    "all constant": lambda: np.full((50, 2), 7.3),
    "duplicate column": lambda: _with(lambda x: x[:, 1]),
    "binary column": lambda: _with(lambda x: x[:, 0] > 0.5),
    "integers": lambda: np.random.default_rng(0).integers(0, 4, (90_000, 3)),
    "one-hot columns": lambda: np.eye(4)[np.random.default_rng(0).integers(0, 4, 5000)],
    "sum column": lambda: _with(lambda x: x[:, 0] + x[:, 1]),
    "float32 sum column": _float32_sum,
    "nearly a sum": lambda: _with(lambda x: x[:, 0] + x[:, 1] + 1e-11 * _normal(seed=1)[:, 0]),
    "square column": lambda: _with(lambda x: x[:, 0] ** 2),
    "nearly a square": lambda: _with(lambda x: (x[:, 0] ** 2).astype(np.float32)),
    "offset 1e9": lambda: _normal() + 1e9,
    "offset and a sum": lambda: _with(lambda x: x[:, 0] + x[:, 1]) + 1e9,
    "scales 1e-8 to 1e8": lambda: _normal() * [1e-8, 1, 1e8],
    "scales 1e-200 to 1e200": lambda: _normal() * [1e-200, 1, 1e200],
    "student t": lambda: np.random.default_rng(0).standard_t(2.5, (80_000, 3)),
    "cauchy": lambda: np.random.default_rng(0).standard_cauchy((80_000, 3)),
    "joint heavy tails": lambda: _normal(80_000) / np.abs(_normal(80_000, 1, 1)) ** 0.5,
    "lognormal": lambda: np.exp(2 * _normal(80_000)),
    "one wild row": _outlier,
    "sorted": lambda: np.sort(_normal(300_000), axis=0),
    "drifting": lambda: np.cumsum(_normal(300_000), axis=0),
    "rare indicator": lambda: _rare(1_000_000, lambda x: 0, 1),
    "rare inner level": lambda: _rare(200_000, lambda x: np.sign(x[:, 1]), 0),
    "columns that part briefly": _late_column,
    "repeated rows": lambda: np.tile(_normal(300), (300, 1)),
    "few repeated rows": lambda: np.tile(_normal(6), (20_000, 1)),
    "fewer rows than moments": lambda: _normal(8, 4),
    "fewer rows than columns": lambda: _normal(3, 5),
    "one row": lambda: _normal(1),
    "one column": lambda: _normal(5000, 1),
}
