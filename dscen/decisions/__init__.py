"""Fitting scenarios to the user's own optimiser.

`refine` picks a fitter for the one loop in `rounds`:

- `row_fitter` measures many `probes` of a decision, in a pass that keeps only their `risks`.
- `valued_fitter` keeps what `loss` gave for each row: for gradients, a `budget`, and periods.
- `operating` serves a model that runs on the whole series.

The first two make their `calls` of the user's loss, and get scenarios from one of the `reductions`.
"""
