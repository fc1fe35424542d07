"""Sketches: large sets of scenarios that stand in for their panels, and can be merged."""
