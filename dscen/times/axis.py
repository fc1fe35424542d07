"""Pickles of `Periods` from version 0.2.0 find their `TimeAxis` under this module's name."""

from dscen.sources.times.calendars import TimeAxis

__all__ = ["TimeAxis"]
