"""Every guess about a table, in the order in which they are made.

`encoding` turns bytes into text, and `dialect` finds the separator and the quote. `layout` finds
the tables among titles and notes, and `header` their names, both by comparing lines with a `body`
of rows. `comments` and `details` correct those two, unless a table is chosen by its number.
`undated` finds the rows that lack a date.

From the `evidence` in the cells, `columns` settles roles and number styles. `odd_values` points
at values that may not be data. An option that is set replaces its guess.
"""
