"""The metadata of a Zarr array or group, in format 2 or 3."""

import json
from dataclasses import dataclass
from typing import Any

from dscen.errors import DscenError
from dscen.io.retries import AccessError
from dscen.io.zarr_files import Files, map_requests

_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


@dataclass(frozen=True)
class Node:
    files: Files
    metadata: dict[str, Any]
    attributes: dict[str, Any]

    @property
    def is_array(self) -> bool:
        return "shape" in self.metadata

    def members(self) -> dict[str, "Node"]:
        """Read a group's members, each by its own metadata, as a consolidated copy can be stale."""
        consolidated = self._consolidated_names()
        try:
            listed = [name for name in self.files.children() if name not in _DOCUMENTS]
        except DscenError:
            # A web server, or a bucket that allows reading only.
            if not consolidated:
                raise
            listed = []
        names = list(dict.fromkeys([*consolidated, *listed]))
        nodes = map_requests(self.files, lambda name: read_node(self.files / name), names)
        for name, node in zip(names, nodes, strict=True):
            # Chunks without metadata: leaving the variable out would hide a broken copy.
            if node is None and name in consolidated and name in listed:
                raise DscenError(
                    f"{self.files / name} has lost its metadata. Copy the store again."
                )
        return {name: node for name, node in zip(names, nodes, strict=True) if node is not None}

    def lost_members(self, members: dict[str, "Node"]) -> list[str]:
        """Return the names that the consolidated metadata lists, but that are not there."""
        return [name for name in self._consolidated_names() if name not in members]

    def _consolidated_names(self) -> list[str]:
        if self.metadata["zarr_format"] == 2:
            keys = (_document(self.files, ".zmetadata") or {}).get("metadata", {})
        else:
            keys = (self.metadata.get("consolidated_metadata") or {}).get("metadata", {})
        names = dict.fromkeys(key.partition("/")[0] for key in keys)
        return [name for name in names if name not in (*_DOCUMENTS, "", "..")]


def read_node(files: Files) -> Node | None:
    """Read the array or group that is here, if any."""
    metadata = _first_document(files, ["zarr.json", ".zarray", ".zgroup"])
    if metadata is None:
        return None
    if metadata.get("zarr_format") not in (2, 3):
        raise DscenError(
            f"{files} has Zarr format {metadata.get('zarr_format')}, but dscen reads formats 2 "
            "and 3.\nWrite it again in one of those."
        )
    old = metadata["zarr_format"] == 2
    attributes = _document(files, ".zattrs") if old else metadata.get("attributes")
    return Node(files, metadata, attributes or {})


def _first_document(files: Files, keys: list[str]) -> dict[str, Any] | None:
    refusal = None
    for key in keys:
        try:
            if (document := _document(files, key)) is not None:
                return document
        except AccessError as error:
            # A bucket that may not be listed answers so for a key that is merely absent.
            refusal = refusal or error
    if refusal:
        raise refusal
    return None


def _document(files: Files, key: str) -> dict[str, Any] | None:
    text = files.read(key)
    if text is None:
        return None
    try:
        document = json.loads(text)
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise DscenError(f"The metadata {files / key} is corrupt. Copy or write the store again.")
    return document
