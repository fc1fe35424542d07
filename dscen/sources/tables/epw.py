"""EnergyPlus weather files, whose columns have their names and missing marks from the format."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from dscen.sources.tables.files import Sheet
from dscen.sources.tables.options import TableOptions

_START = re.compile(rb"(?:\xef\xbb\xbf)?LOCATION,(?:[^\r\n]*\r?\n){7}DATA PERIODS,[^\n]*\n", re.I)
_HEADER_LINES = 8
_FIELDS: dict[str, float | None] = {
    "Year": None,
    "Month": None,
    "Day": None,
    "Hour": None,
    "Minute": None,
    "Data Source and Uncertainty Flags": None,
    "Dry Bulb Temperature": 99.9,
    "Dew Point Temperature": 99.9,
    "Relative Humidity": 999,
    "Atmospheric Station Pressure": 999999,
    "Extraterrestrial Horizontal Radiation": 9999,
    "Extraterrestrial Direct Normal Radiation": 9999,
    "Horizontal Infrared Radiation Intensity": 9999,
    "Global Horizontal Radiation": 9999,
    "Direct Normal Radiation": 9999,
    "Diffuse Horizontal Radiation": 9999,
    "Global Horizontal Illuminance": 999900,
    "Direct Normal Illuminance": 999900,
    "Diffuse Horizontal Illuminance": 999900,
    "Zenith Luminance": 9999,
    "Wind Direction": 999,
    "Wind Speed": 999,
    "Total Sky Cover": 99,
    "Opaque Sky Cover": 99,
    "Visibility": 9999,
    "Ceiling Height": 99999,
    "Present Weather Observation": None,
    "Present Weather Codes": None,
    "Precipitable Water": 999,
    "Aerosol Optical Depth": 0.999,
    "Snow Depth": 999,
    "Days Since Last Snowfall": 99,
    "Albedo": 999,
    "Liquid Precipitation Depth": 999,
    "Liquid Precipitation Quantity": 99,
}
"""The value from which on each field is missing. Those without one are labels."""
_EXACT_MARKS = {"Aerosol Optical Depth": (0.999, 999), "Zenith Luminance": (9999, 99990, 99999)}
"""In these fields, true values lie above the mark too."""


def as_weather_table(sheet: Sheet, options: TableOptions) -> Sheet:
    """Name the columns of an EPW file. Return other text as it is, or if its layout is given."""
    laid_out = options.skip_rows is not None or options.header_rows is not None
    if laid_out or options.counts_tables or not _START.match(next(sheet.chunks(), b"")):
        return sheet
    labels = tuple(name for name, mark in _FIELDS.items() if mark is None)
    return replace(sheet, chunks=partial(_chunks, sheet), labels=labels)


def _chunks(sheet: Sheet) -> Iterator[bytes]:
    """Yield the whole file as CSV in one chunk, since it holds a few years of hours at most."""
    lines = b"".join(sheet.chunks()).splitlines()[_HEADER_LINES:]
    width = lines[0].count(b",") + 1 if lines else len(_FIELDS)
    # The empty lines keep every row on the line that it has in the file.
    names = b"\n" * (_HEADER_LINES - 1) + ",".join(list(_FIELDS)[:width]).encode()
    yield b"\n".join([names, *map(_blanked, lines), b""])


def _blanked(line: bytes) -> bytes:
    cells = line.split(b",")
    for position, (name, mark) in zip(range(len(cells)), _FIELDS.items(), strict=False):
        with suppress(ValueError):
            value = float(cells[position])
            if mark and value >= mark and value in _EXACT_MARKS.get(name, [value]):
                cells[position] = b""
    return b",".join(cells)
