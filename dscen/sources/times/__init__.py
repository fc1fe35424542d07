"""Dates and times, for the readers and for typical periods alike.

`grammar` has every spelling of a date, and `column_names` every name that announces one. By those,
`dates` reads a column, and `clocks` finds the columns that together tell the time. `calendars` has
the units and the arithmetic of days, and keeps the times of all rows in little memory.
"""
