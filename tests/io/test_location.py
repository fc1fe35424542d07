"""The logic of paths, with Windows's paths in place of this system's."""

from pathlib import PureWindowsPath

import pytest

from dscen import DscenError
from dscen.io import Location, destination, location
from dscen.sources.cubes import zarr_stores


class WindowsPath(PureWindowsPath):
    def absolute(self):
        return WindowsPath(r"C:\work") / self

    resolve = absolute

    def samefile(self, other):
        raise FileNotFoundError


@pytest.fixture
def windows(monkeypatch):
    for module in (location, destination):
        monkeypatch.setattr(module, "Path", WindowsPath)


@pytest.mark.parametrize(
    ("target", "source"),
    [
        (r"C:\data\a.zarr\out.csv", r"C:\data\a.zarr"),
        (r"C:\data\out.zarr", r"C:\data\out.zarr\raw\a.csv"),
        (r"c:\DATA\out.zarr", "C:/data/out.zarr/a.csv"),
        ("out.zarr", r"C:\work\out.zarr\a.csv"),
        (r"C:\data\out.zarr", "file:///C:/data/out.zarr/a.csv"),
        (r"C:\data\out.zarr", "zip://::file:///C:/data/out.zarr/a.zip"),
        (r"\\host\share\out.zarr", "file://host/share/out.zarr/a.csv"),
    ],
)
def test_nothing_is_written_in_or_around_a_source_on_windows(windows, target, source):
    with pytest.raises(DscenError, match="one lies inside the other"):
        destination.require_apart(Location.of(target), [source])
    for apart in (r"D:\data\out.zarr", r"C:\data\out.zarr2", r"C:\data\a.zarr2"):
        destination.require_apart(Location.of(apart), [source])


@pytest.mark.parametrize(
    "url", ["file:///C:/data/a.zarr", "file://C:/data/a.zarr", "file://localhost/C:/data/a.zarr"]
)
def test_a_file_url_names_a_drive_on_windows(windows, url):
    assert Location.of(url) == Location.of(r"C:\data\a.zarr")


def test_a_lone_array_finds_its_group_on_windows(windows, monkeypatch):
    asked = []
    monkeypatch.setattr(zarr_stores, "read_node", asked.append)
    array = Location.of(r"C:\data\a.zarr\returns")
    zarr_stores._group_above(array)
    assert (asked, array.name) == ([Location.of(r"C:\data\a.zarr")], "returns")


def test_a_file_url_may_be_quoted_or_not(tmp_path):
    for name in ("a b", "c%20d"):
        (tmp_path / name).mkdir()
        for url in ((tmp_path / name / "new.csv").as_uri(), f"file://{tmp_path}/{name}/new.csv"):
            assert Location.of(url) == Location.of(tmp_path / name / "new.csv")


@pytest.mark.parametrize(
    ("url", "suffix", "parent"),
    [
        ("zip://::file:///d/a.zip", "", None),
        ("zip://g/a.csv::s3://b/a.zip", ".csv", "zip://g::s3://b/a.zip"),
        ("simplecache::s3://b/g/a.zarr", ".zarr", "simplecache::s3://b/g"),
        ("http://[::1]:80/a.nc?v=b.csv", ".nc", None),
        ("s3://b", "", None),
    ],
)
def test_a_chained_url_is_named_by_its_first_path(url, suffix, parent):
    assert Location.of(url).suffix == suffix
    assert Location.of(url).parent == (parent and Location.of(parent))
