"""From the text of a flag to its value."""

import argparse
import csv
import os
import re
from collections.abc import Container
from contextlib import suppress
from decimal import Decimal, InvalidOperation

_FACTOR = re.compile(r"(.+?)=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$)")


def count(text: str) -> int:
    """Parse a whole number, which may be written as 40000000, 40_000_000 or 4e7."""
    with suppress(InvalidOperation):
        number = Decimal(text)
        if number.is_finite() and number.adjusted() < 40 and number == int(number):
            return int(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 500 or 4e7")


def counts(text: str) -> list[int]:
    return [count(item) for item in text.split(",")]


def numbers(text: str) -> list[float]:
    """Read numbers with commas between them."""
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.99,0.999") from None


def count_or_counts(text: str) -> int | dict[str, int]:
    """Parse one count, or one for each group, as in "north=20,south=40"."""
    if "=" not in text:
        return count(text)
    return {group: count(repr(number)) for group, number in factors(text).items()}


def factors(text: str) -> dict[str, float]:
    """Parse "a=1,b=-1.5". A name may hold commas, and one that stands alone has the factor 1."""
    text = name(text)
    pairs = _FACTOR.findall(text) if "=" in text else [(text, "1")]
    found = {key.strip().strip('"'): float(value) for key, value in pairs}
    if len(found) < len(pairs) or ("=" in text and _FACTOR.sub("", text).strip()):
        raise argparse.ArgumentTypeError(
            f"{text!r} must give each name once, with a number, as in demand=1,wind=-1.5"
        )
    return found


def name(text: str) -> str:
    """Decode accents that a terminal sent, which Python cannot do in an ASCII locale."""
    if re.search("[\udc80-\udcff]", text):
        with suppress(UnicodeError):
            return os.fsencode(text).decode("utf-8")
    return text


def names(texts: list[str], known: Container[str] = ()) -> list[str]:
    """Split each use of a flag at its commas, unless it is quoted or known as a whole."""
    return [item for text in texts for item in ([text] if text in known else _split(text))]


def _split(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True)) if text and "\n" not in text else [text]
