"""Dates and times, for the readers and for typical periods alike.

`grammar` has every spelling of a date, and `column_names` every name that announces one. From
those, `clocks` finds the columns that tell the time and reads them, with `positions` for a count
within the day. `axis` keeps the times of all rows in little memory, and `readings` moves stamps
that mean other times than they show. `calendars` has the units and the arithmetic of days.
"""
