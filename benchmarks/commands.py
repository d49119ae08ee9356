"""Whole commands, timed against the same under release 0.2.0. Both are installed from this clone's commits."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import xarray as xr

from .race import PEERS, SCRATCH, Race, mostly_close, same_distribution

CLONE = f"git+{Path(__file__).parents[1].as_uri()}"
RELEASE = "9a078b7"


@functools.cache
def _installed(source):
    """Install the package from `source` as a user would, with its bytecode compiled, and return the folder."""
    folder = tempfile.mkdtemp(dir=SCRATCH.name)
    install = ["pip", "install", "-q", "--no-deps", "--target", folder, source]
    subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    return folder


def _race(work, arguments, variable, target, agree, afresh=True):
    """Build a race of one command under the two versions.

    Each side has a folder and a compile cache of its own, which the first call fills. With `afresh`, the results are
    deleted before each call.
    """

    def contender(label, address):
        folder = Path(SCRATCH.name, f"{variable}-{afresh}-{label}")
        source = _installed(address)
        environment = os.environ | {"PYTHONPATH": source, "XDG_CACHE_HOME": str(folder / "cache")}
        folder.mkdir()

        def call():
            if afresh:
                shutil.rmtree(folder / "results", ignore_errors=True)
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
            return xr.open_zarr(next(folder.glob("results/*.zarr")), chunks=None)[variable]

        return call

    peers = {"release 0.2.0": (lambda: contender("theirs", f"{CLONE}@{RELEASE}"), target)}
    return Race(work, contender("ours", CLONE), peers, lambda a, b: agree(a.values, b.values), is_whole=True)


def command():
    arguments = ["-m", "sweep", "+experiment=coexistence"]
    return _race("`+experiment=coexistence`, with its figures", arguments, "coexistence_time", 1.4, same_distribution)


def again():
    arguments = ["-m", "sweep", "+experiment=contest_spread"]
    return _race("`+experiment=contest_spread`, the same command again", arguments, "H", 2, mostly_close, False)


def small():
    arguments = ["-m", "sweep", "+experiment=contest_spread"]
    return _race("`+experiment=contest_spread`, into a new store", arguments, "H", 1.4, mostly_close)


def structures():
    work = "A first call: gamma, Poisson and binomial draws, over 20 structural values"
    return _race(work, [PEERS / "structures.py"], "total_final", 2, mostly_close)


COMMANDS = {f.__name__: f for f in (command, again, small, structures)}
