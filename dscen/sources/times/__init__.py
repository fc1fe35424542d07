"""Dates and times, for the readers and for typical periods alike.

`grammar` has every spelling of a date, and `column_names` every name that announces one. From
those, `clocks` finds the columns that tell the time and reads them. `calendars` has the units and
the arithmetic of days, and keeps the times of all rows in little memory.
"""
