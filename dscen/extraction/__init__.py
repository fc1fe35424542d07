"""Choosing scenarios: `extract`, `plan`, `sketch` and `merge`, and the methods behind them."""
