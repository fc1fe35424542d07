"""Fitting scenarios to the user's own optimiser."""
