"""Stores under the rules of Windows and macOS, which are imitated where this machine does not have them."""

import errno
import os
import re
import stat
import subprocess
import sys
import threading
import unicodedata
from pathlib import Path, PureWindowsPath

import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.store import files, syncing
from sweep.store.locking import extension_lock
from sweep.store.naming import netcdf_names, portable_names
from sweep.store.paths import read_path
from tests.conftest import assert_same_bits, only_on_linux

SIZES = [">5cm", "<5cm", "a:b?"]
MODEL = sweep.Model(
    init=lambda p, rng: {"n": p.aux * p.start, "Status": p.é},
    step=lambda s, p, t, rng: s,
    params={"aux": 1.0, "é": 2.0, "start": [1.0, 2.0, 3.0]},
    coords={"size": SIZES},
    dims={"n": ("size",), "start": ("size",)},
)
KEYS = {"model": MODEL, "grid": {"aux": [1, 2], "é": [3], "start[>5cm]": [4], "start[<5cm]": [5]}, "steps": 1}
STORED = {"output": "a.zarr", "figures": False}


def is_allowed_on_windows(name):
    """The rules of Microsoft's page "Naming Files, Paths, and Namespaces"."""
    devices = ["CON", "PRN", "AUX", "NUL", *(port + digit for port in ("COM", "LPT") for digit in "123456789¹²³")]
    has_bad_letter = any(letter in '<>:"/\\|?*' or ord(letter) < 32 for letter in name)
    return not has_bad_letter and name[-1] not in ". " and name.partition(".")[0].upper() not in devices


@pytest.fixture
def windows_rules(monkeypatch):
    """Refuse what Windows refuses. Paths that match a pattern in the dict that this gives are held, so many times."""
    held = {}

    def refuse_if_held(*paths):
        for pattern, times in held.items():
            if times and any(re.search(pattern, Path(path).name) for path in paths):
                held[pattern] -= 1
                raise PermissionError(errno.EACCES, "The file is being used by another process")

    def rename(path, target):
        refuse_if_held(path, target)
        if Path(target).exists():
            raise FileExistsError(errno.EEXIST, "Cannot create a file when that file already exists")
        os.rename(path, target)

    def replace(path, target):
        refuse_if_held(path, target)
        os.replace(path, target)

    monkeypatch.setattr(files, "IS_WINDOWS", True)
    monkeypatch.setattr(files, "_PAUSES", (0,) * 10)
    monkeypatch.setattr(Path, "rename", rename)
    monkeypatch.setattr(Path, "replace", replace)
    return held


@given(st.lists(st.from_regex(r'(aux|NUL|Com1|zarr\.json|[nN<>:"|?*/\\. _éÉ\x01]|lt|e\u0301){1,3}', fullmatch=True)))
def test_portable_names_are_allowed_everywhere_and_differ_everywhere(names):
    renamed = portable_names(names)
    on_disk = [renamed.get(name, name) for name in set(names)]
    assert all(map(is_allowed_on_windows, on_disk))
    distinct = {unicodedata.normalize("NFC", name).upper() for name in [*on_disk, "zarr.json"]}
    assert len(distinct) == len(on_disk) + 1


def test_only_names_that_need_it_are_changed():
    names = ["N", "n", "n[>5cm]", "aux", "auxin", "con.x", "sp.", "n[a/b]", "γ", "γ" * 200]
    assert portable_names(names) == {
        "n": "n_",
        "n[>5cm]": "n[gt5cm]",
        "aux": "aux_",
        "con.x": "con_.x",
        "sp.": "sp._",
        "n[a/b]": "n[a_b]",
        "γ" * 200: "γ" * 120,
    }
    assert netcdf_names(names) == {"n[a/b]": "n[a_b]"}


def test_a_store_has_portable_folders_and_opens_with_the_true_names():
    sweep.run(**KEYS, **STORED)
    folders = os.listdir("a.zarr")
    assert all(map(is_allowed_on_windows, folders))
    assert {"aux_", "start[gt5cm]", "start[lt5cm]", "status"} <= set(folders)
    in_memory = sweep.run(**KEYS)
    xr.testing.assert_equal(sweep.open("a.zarr"), in_memory)
    assert sweep.run(**KEYS, **STORED).encoding["computed"] == 0


@only_on_linux("disks that allow all of its names")
def test_a_store_with_the_names_of_earlier_releases_resumes_and_extends(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sweep.store.initial_files.portable_names", lambda names, _: netcdf_names(names))
        sweep.run(**KEYS, **STORED)
    assert {"aux", "start[>5cm]"} <= set(os.listdir("a.zarr"))
    next(Path("a.zarr", "status").glob("c*")).unlink()
    assert sweep.run(**KEYS, **STORED).encoding["computed"] > 0
    assert_same_bits(sweep.run(**KEYS, **STORED, replicates=2, extend=True), sweep.run(**KEYS, replicates=2))


def test_a_disk_that_lists_accents_apart_from_their_letters(monkeypatch):
    sweep.run(**KEYS, **STORED)
    glob, read_bytes = Path.glob, Path.read_bytes

    def spelt(path, form):
        return Path(unicodedata.normalize(form, str(path)))

    def list_arrays(folder, pattern, **options):
        paths = glob(folder, pattern, **options)
        return [spelt(path, "NFD") for path in paths] if pattern == "*/zarr.json" else paths

    monkeypatch.setattr(Path, "glob", list_arrays)
    monkeypatch.setattr(Path, "read_bytes", lambda path: read_bytes(spelt(path, "NFC")))
    assert sweep.run(**KEYS, **STORED).encoding["computed"] == 0


def test_the_tables_of_an_export_have_portable_names():
    ds = xr.Dataset({"a": ("w", [1]), "b": ("w", [1]), "N": ("x", [2]), "n": ("y", [3]), "n[>5]": ("z", [4])})
    assert [file.name for file in sweep.export(ds, "a.csv")] == ["a.csv", "a.N.csv", "a.n_.csv", "a.n[gt5].csv"]


def test_a_store_goes_into_an_empty_folder_on_windows(windows_rules):
    Path("a.zarr").mkdir()
    assert_same_bits(sweep.run(**KEYS, **STORED), sweep.run(**KEYS))


@pytest.mark.parametrize("how", ["extend", "overwrite"])
def test_renames_wait_for_a_program_that_holds_a_file(how, windows_rules):
    sweep.run(**KEYS, **STORED)
    windows_rules |= {r"^c\.": 3, r"^a\.zarr$": 3, r"^a\.csv$": 3}
    ds = sweep.run(**KEYS, **STORED, replicates=2, **{how: True})
    sweep.export(ds, "a.csv")
    assert_same_bits(ds, sweep.run(**KEYS, replicates=2))
    assert not any(windows_rules.values())
    assert sorted(os.listdir()) == ["a.csv", "a.zarr"]


@pytest.mark.parametrize("how", ["extend", "overwrite"])
def test_a_store_that_stays_held_is_kept(how, windows_rules):
    before = sweep.run(**KEYS, **STORED).load()
    windows_rules[r"^a\.zarr$"] = 1000
    with pytest.raises(sweep.SweepError, match="being used by another process"):
        sweep.run(**KEYS, **STORED, replicates=2, **{how: True})
    assert_same_bits(sweep.open("a.zarr"), before)


def test_an_overwritten_store_is_put_back_if_the_new_one_cannot_take_its_place(windows_rules, monkeypatch):
    before = sweep.run(**KEYS, **STORED).load()
    monkeypatch.setattr(
        "sweep.store.writing.sync_tree", lambda draft: windows_rules.update({re.escape(draft.name): 1000})
    )
    with pytest.raises(sweep.SweepError, match="being used by another process"):
        sweep.run(**KEYS, **STORED, replicates=2, overwrite=True)
    assert_same_bits(sweep.open("a.zarr"), before)


def test_windows_flushes_only_a_file_that_is_open_for_writing(windows_rules, monkeypatch):
    flushed = []

    def fsync(descriptor):
        os.write(descriptor, b"")  # which fails as Windows' flush does, if the file is open only for reading
        flushed.append(os.fstat(descriptor).st_size)

    Path("a/b").mkdir(parents=True)
    Path("a/b/one").write_text("1")
    Path("a/read-only").write_text("22")
    Path("a/read-only").chmod(stat.S_IREAD)
    monkeypatch.setattr(os, "fsync", fsync)
    syncing.sync_tree(Path("a"))
    assert sorted(flushed) == [1, 2]
    assert not Path("a/read-only").stat().st_mode & stat.S_IWUSR
    files.remove_folder(Path("a"))
    assert not Path("a").exists()


def test_syncing_leaves_a_file_as_it_is():
    """One chunk in 256 ends in this byte, which Windows takes for the end of a text file."""
    Path("chunk").write_bytes(b"\r\n\x1a")
    syncing.sync(Path("chunk"))
    assert Path("chunk").read_bytes() == b"\r\n\x1a"


def test_a_failed_flush_on_windows_keeps_the_old_store(windows_rules, monkeypatch):
    def fsync(descriptor):
        raise OSError(errno.EBADF, "Bad file descriptor")  # the C library's code for any failure to flush

    before = sweep.run(**KEYS, **STORED).load()
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(sweep.SweepError, match="Could not write"):
        sweep.run(**KEYS, **STORED, replicates=2, overwrite=True)
    assert_same_bits(sweep.open("a.zarr"), before)


@pytest.mark.parametrize("is_supported", [True, False])
def test_a_mac_empties_the_drives_cache_after_the_last_file(is_supported, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    calls = []

    def control(descriptor, request):
        calls.append(request)
        if not is_supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")

    Path("a").mkdir()
    Path("a/one").touch()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
        patch.setattr(fcntl, "fcntl", control)
        patch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
        syncing.sync_tree(Path("a"))
    assert calls == ["fsync", "fsync", "full"]


HOLD_THE_LOCK = """
import pathlib, sys
from sweep.store.locking import extension_lock
with extension_lock(pathlib.Path("a.zarr")):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_the_lock_is_waited_for_until_its_holder_is_killed():
    acquired = threading.Event()

    def acquire():
        with extension_lock(Path("a.zarr")):
            acquired.set()

    waiter = threading.Thread(target=acquire, daemon=True)
    with subprocess.Popen(
        [sys.executable, "-c", HOLD_THE_LOCK], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        assert holder.stdout.readline().strip() == b"held"
        waiter.start()
        assert not acquired.wait(0.3)
        holder.kill()
    waiter.join(60)
    assert acquired.is_set()
    assert os.listdir() == []


@pytest.mark.parametrize("url", ["gs://b/x", Path("s3://b/x"), PureWindowsPath("s3://b/x"), Path("zip::gs://b/x")])
def test_a_url_is_refused_and_nothing_is_written(url):
    with pytest.raises(sweep.SweepError, match="give a path on this machine"):
        sweep.run(**KEYS, output=url)
    with pytest.raises(sweep.SweepError, match="give a path on this machine"):
        sweep.export(xr.Dataset({"a": 1}), type(url)(f"{url}.csv"))
    assert os.listdir() == []


@pytest.mark.parametrize("path", [r"C:\a\b", "C:/a/b", "C://a//b", r"\\server\a", r"\\?\C:\a"])
def test_a_drive_is_not_a_url(path):
    assert read_path("output", path) == Path(path)


@only_on_linux("a colon in a folder's name")
def test_a_time_in_a_folders_name_is_not_a_url():
    path = "run-12:30/a"
    assert read_path("output", path) == Path(path)
