"""Measuring scenarios against a whole panel."""
