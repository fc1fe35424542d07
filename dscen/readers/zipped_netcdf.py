"""A zip archive of NetCDF files, as climate services send them."""

import errno
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO

from dscen.panel import PanelOptions
from dscen.readers.cubes.fields import Cube
from dscen.readers.tables.files import TableFile, netcdf_members
from dscen.readers.tables.scratch import scratch_error, scratch_file
from dscen.storage import Location


def zipped_netcdf_cube(location: Location, options: PanelOptions) -> Cube | None:
    """`None` for an archive of anything else. Its members are unpacked, to be read in any order."""
    file = TableFile(location, in_parts=True)
    copies = {name: scratch_file(file) for name in netcdf_members(file)}
    if not copies:
        return None
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        for name, copy in copies.items():
            _unpack(archive.open(name), copy)
    from dscen.readers.cubes.joining import joined
    from dscen.readers.cubes.netcdf import Member, netcdf_cube

    options.refuse("absent_chunks", "NetCDF files")
    cubes = [
        netcdf_cube(Location.of(copy), options, Member(location, name))
        for name, copy in copies.items()
    ]
    return replace(joined(cubes), keeps=file)


def _unpack(member: IO[bytes], path: str) -> None:
    try:
        with Path(path).open("wb") as copy:
            shutil.copyfileobj(member, copy)
    except OSError as error:
        if error.filename != path and error.errno != errno.ENOSPC:
            raise
        raise scratch_error(error) from None
