"""Dates and times, for the readers and for typical periods alike.

`grammar` has every spelling of a date, and `column_names` every name that announces one. From
those, `clocks` finds the labels that tell the time and reads them. `axis` keeps the times of all
rows in little memory, and `calendars` has the units and the arithmetic of days.
"""
