"""Fitting scenarios to the user's own optimiser.

`refine` picks a fitter for the one loop in `rounds`: `row_fitter` for rows, `period_fitter` for
typical periods under a loss, or `operating` for a model that runs on the whole series. The first
two fit the `risks` of a decision's `probes`.
"""
