"""Every guess about a table, in the order in which they are made.

`encoding` turns bytes into text, `dialect` finds the separator and the quote, `layout` the tables
among titles and notes, `header` the columns' names, `columns` their roles and number styles, and
`suspects` the values that may not be data. An option that is set replaces its guess.
"""
