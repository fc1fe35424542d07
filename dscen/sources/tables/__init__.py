"""Tables as users have them. Each reader gives a `Table` of Arrow chunks, and that one source.

Arrow, `parquet` and `frames` come with types, to which `typed` gives roles. Text and `excel` sheets
become `records`, about which all is guessed that no option settles: `dialect` finds the separator,
`outline` the lines that show the structure, `layout` the tables among titles and notes, `header`
their names, and `text` the one that is meant. From the evidence in the `cells`, `columns` settles
roles and number styles, and `reading` parses. In every format, `totals` are then left out, and
`ambiguities` are refused.
"""
