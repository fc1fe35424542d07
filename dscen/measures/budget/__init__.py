"""Figures of a loss that is so dear that only a few rows can be valued."""
