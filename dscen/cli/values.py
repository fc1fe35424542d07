"""From the text of a flag to its value."""

import argparse
import csv
import os
import re
from collections.abc import Container
from contextlib import suppress
from decimal import Decimal, InvalidOperation


def count(text: str) -> int:
    """A whole number, which may be written as 40000000, 40_000_000 or 4e7."""
    with suppress(InvalidOperation):
        number = Decimal(text)
        if number.is_finite() and number.adjusted() < 40 and number == int(number):
            return int(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 500 or 4e7")


def counts(text: str) -> list[int]:
    return [count(piece) for piece in text.split(",")]


def name(text: str) -> str:
    """In an ASCII locale, Python cannot decode a name with accents that a terminal sent."""
    if re.search("[\udc80-\udcff]", text):
        with suppress(UnicodeError):
            return os.fsencode(text).decode("utf-8")
    return text


def names(texts: list[str], known: Container[str] = ()) -> list[str]:
    """The names in each use of a flag: split at commas, unless quoted or known as a whole."""
    return [piece for text in texts for piece in ([text] if text in known else _split(text))]


def _split(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True)) if text and "\n" not in text else [text]
