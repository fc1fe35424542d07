"""Choosing scenarios: `extract`, `plan`, `sketch` and `merge`, and the methods behind them."""

METHODS = {
    "omp": "omp:METHOD",
    "omp-classic": "paper:CLASSIC",
    "covariance": "covariance:METHOD",
    "maxvol": "paper:MAXVOL",
    "ghtp": "paper:GHTP",
    "lasserre": "paper:LASSERRE",
}
"""Where each method is defined. It loads on first use, so that `dscen --help` need not wait."""
