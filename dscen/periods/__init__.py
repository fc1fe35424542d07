"""Typical periods and segments: the same method, with whole days or weeks as its atoms.

A *period* is some consecutive rows, which are its *steps*, and a *segment* is the mean of some
consecutive steps. `typical` calls the stages in order: `timeline` cuts the rows by the times that
`time_axis` reads, `survey` and `selection` choose by the `hinges`, and `assignment` maps the rest.
`segmentation` merges steps, `reference` measures the `result`, which `description` and `page`
show.

Released pickles name classes in `chronology`, `durations`, `reference`, `result`, `time_axis` and
`timeline`, so those must stay where they are.
"""
