"""Comments that divide a table's rows, as a sampler's do between warm-up and draws."""

from dataclasses import replace

from dscen.errors import DscenError
from dscen.phrases import counted, excerpt
from dscen.readers.remarks import Remarks
from dscen.readers.tables.guessing.comments import is_commented_out
from dscen.readers.tables.guessing.layout import Layout
from dscen.readers.tables.options import flag
from dscen.readers.tables.outline import Row

_LISTED_PARTS = 6


def chosen_part(
    table: Layout, outlined: list[Row], part: int | None, name: str, remarks: Remarks
) -> Layout:
    """The whole table, unless the user has chosen a part of it."""
    skipped = set(table.skipped)
    comments = [row for row in outlined if row.line in skipped and row.text.lstrip()[0] in "#/"]
    parts = _parts(table, comments)
    sizes = [f"{each.n_rows:,}" for each in parts[:_LISTED_PARTS]]
    sizes += ["..."] * (len(parts) > _LISTED_PARTS)
    if part is None:
        # Files that were joined repeat their heads.
        head = {row.text for row in outlined if row.line < table.first_line}
        dividing = [row for row in comments if row.text not in head]
        dividing = [row for row in dividing if not is_commented_out(row, table.body)]
        if dividing and len(parts) > 1:
            remarks.doubts.append(
                f"Comments such as line {dividing[0].line}, {excerpt(dividing[0].text, 30)}, "
                f"divide the rows into {len(parts):,} parts of {', '.join(sizes)} rows, and all "
                f"were read. To take one, pass its number, from 1, to {flag('part')}."
            )
        return table
    if part > len(parts):
        raise DscenError(
            f"Comments divide the rows of {name} into {counted(len(parts), 'part')}, of "
            f"{', '.join(sizes)} rows, so there is no part {part}.\nGive {flag('part')} a number "
            f"from 1 to {len(parts):,}."
        )
    chosen = parts[part - 1]
    remarks.notes.append(
        f"Read part {part} of {len(parts):,}: lines {chosen.first_line} to {chosen.last_line}."
    )
    return chosen


def _parts(table: Layout, comments: list[Row]) -> list[Layout]:
    lines, skipped = {row.line for row in comments}, set(table.skipped)
    rows = [row for row in table.rows if row.line not in skipped]
    runs: list[tuple[list[Row], list[int]]] = [([], [])]
    by_line = {row.line: row for row in rows}
    for line in sorted({*by_line, *skipped}):
        if line in by_line:
            runs[-1][0].append(by_line[line])
        elif line in lines:
            runs += [([], [])] * bool(runs[-1][0])
        elif runs[-1][0]:
            runs[-1][1].append(line)
    runs = [run for run in runs if run[0]]
    parts = []
    for own, within in runs:
        end = table.end if own is runs[-1][0] else None
        within = [line for line in within if line < own[-1].line]
        parts.append(replace(table, rows=own, skipped=within, end=end))
        vars(parts[-1])["body"] = table.body  # A short part would give a poorer idea of it.
    return parts
