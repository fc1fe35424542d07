"""Tables as users have them. Each reader gives a `Table` of Arrow chunks, and that one source.

`parquet`, `arrow` and `frames` read columns that come with types, and `typed` gives them roles.
Text and `excel` sheets become `records`, about which all is guessed that no option settles:
`dialect` finds the separator, `outline` the lines that show the structure, `layout` the tables
among titles and notes, and `header` and `comments` their names. From the evidence in the `cells`,
`columns` settles roles and number styles, and `reading` parses. In every format, `totals` are then
left out, and `ambiguities` are refused.
"""
