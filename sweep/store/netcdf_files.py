"""Creating a netCDF file at any path, including those that the netCDF library misreads."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sweep.kernels.errors import require

from . import files


def _is_misread(path: Path) -> bool:
    """Return whether the library would open another path. It takes Windows' paths to be in the local code page."""
    text = str(path.absolute())
    return not text.isascii() if files.IS_WINDOWS else "\\" in text


@contextlib.contextmanager
def new_netcdf_file(path: Path) -> Iterator[Any]:
    """Open a new `netCDF4.Dataset` for writing, which is at `path` when the block ends.

    If the library would misread the path, the file is built in the temporary folder or, failing that, in memory.
    """
    netcdf = require("netCDF4", "netcdf")
    if not _is_misread(path):
        path.touch()  # for the true reason of a failure, which the library always gives as "Permission denied"
        with netcdf.Dataset(path.absolute(), "w") as file:
            yield file
    elif not _is_misread(Path(tempfile.gettempdir())):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            draft = Path(folder, "draft.nc")
            with netcdf.Dataset(draft, "w") as file:
                yield file
            shutil.copyfile(draft, path)
    else:
        file = netcdf.Dataset("draft.nc", "w", memory=0)
        try:
            yield file
        finally:
            contents = file.close()
        path.write_bytes(contents)
