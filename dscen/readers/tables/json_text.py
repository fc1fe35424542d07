"""JSON, whose commas and numbers would pass for a table's."""

import json
import re

from dscen.errors import DscenError
from dscen.phrases import excerpt

_OPENING = re.compile(r'\s*(?:\{\s*"|\[\s*[\[{])')
_ZARR_KEY = re.compile(r'"(?:[^"]*/)?(?:\.zgroup|\.zarray|zarr\.json)"\s*:|"refs"\s*:')
_SEARCHED_BYTES = 2**20


def refuse_json(start: bytes, name: str, url: str | None) -> None:
    """`start` is the first bytes of a text, and `url` its place if it is a plain file."""
    sample = start[:_SEARCHED_BYTES]
    text = sample.decode(json.detect_encoding(sample), errors="replace").strip()
    if not _is_json(text):
        return
    if _ZARR_KEY.search(text):
        raise DscenError(
            f"{name} holds kerchunk references to a Zarr store, and no table.\nOpen that store "
            f"by the URL reference://::{url or 'URL, once this file is unpacked to there'}"
        )
    raise DscenError(
        f"{name} starts with {excerpt(text)}: it is JSON, and no table.\nIf it is an error from "
        "a download, fetch the file again. Else read it with pandas.read_json, and pass the "
        "DataFrame or save it as CSV."
    )


def _is_json(text: str) -> bool:
    if not text.startswith(("{", "[")):
        return False
    try:
        end = json.JSONDecoder().raw_decode(text)[1]
    except (ValueError, RecursionError):  # It goes on beyond the sample, or is cut short.
        return bool(_OPENING.match(text) or re.fullmatch(r"\[[-+\d\s.,eE]+", text))
    # A table may have a line of JSON above it, or names such as [1] and [2].
    rest = text[end:].lstrip(" \t")
    return not rest or (rest[0] in "\r\n" and rest.lstrip()[0] == text[0])
