"""Paths and names that a system, or the netCDF library, refuses or misreads."""

import os
import tempfile
import unicodedata
from pathlib import Path, PureWindowsPath

import pytest
import xarray as xr

import sweep
from sweep.request.options import figures
from sweep.request.sources.model_loading import load_model
from sweep.store import files, paths
from sweep.store.writing import check_disk_space, explaining_write_errors
from tests.conftest import not_on_windows

RESULT = xr.Dataset({"N": (("site", "r"), [[1.0, 2.0]])}, {"site": ["forêt"], "r": [3, 4]}, {"name": "été"})


@pytest.fixture
def on_windows(monkeypatch):
    monkeypatch.setattr(files, "IS_WINDOWS", True)
    monkeypatch.setattr("sweep.values.HAS_NAMED_HOMES", False)


def read_netcdf(file):
    Path("copy.nc").write_bytes(Path(file).read_bytes())
    return xr.load_dataset("copy.nc")


@pytest.mark.parametrize("temporary", ["plain", "Zoë"])
@pytest.mark.parametrize("file", ["out/forêt.nc", "日本/a.nc"])
def test_the_netcdf_library_is_given_only_ascii_paths_on_windows(file, temporary, on_windows, monkeypatch):
    netcdf = pytest.importorskip("netCDF4")
    opened = []

    def record(path, *arguments, **options):
        opened.append(str(path))
        return netcdf.Dataset(path, *arguments, **options)

    os.mkdir(temporary)
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath(temporary))
    monkeypatch.setattr("sweep.store.netcdf_files.require", lambda *_: type("Library", (), {"Dataset": record}))
    sweep.export(RESULT, file)
    assert [path.isascii() for path in opened] == [True]
    xr.testing.assert_identical(read_netcdf(file), RESULT)
    assert (os.listdir(Path(file).parent), os.listdir(temporary)) == ([Path(file).name], [])


@not_on_windows("backslash in a name")
def test_a_netcdf_file_may_have_a_backslash_in_its_name():
    sweep.export(RESULT, "a\\b.nc")
    assert os.listdir() == ["a\\b.nc"]
    xr.testing.assert_identical(read_netcdf("a\\b.nc"), RESULT)


def test_names_that_netcdf_confuses_are_kept_apart_and_one_that_it_forbids_is_explained():
    sweep.export(xr.Dataset({unicodedata.normalize("NFD", "é"): 1, "é": 2}), "a.nc")
    assert {name: int(array) for name, array in read_netcdf("a.nc").items()} == {"é_": 1, "é": 2}
    with pytest.raises(sweep.SweepError, match="Rename that variable"):
        sweep.export(xr.Dataset({">5cm": 1}), "b.nc")


def test_a_tilde_that_names_no_user_is_part_of_the_name():
    assert paths.read_path("output", "~t.zarr") == Path.cwd() / "~t.zarr"
    assert paths.read_path("output", "~/t.zarr") == Path.home() / "t.zarr"


def test_windows_expands_no_other_users_home(on_windows):
    assert paths.read_path("output", "~root/a.zarr") == Path.cwd() / "~root/a.zarr"


@pytest.mark.parametrize("path", ["aux.zarr", "NUL/a.zarr", "a?.zarr", "a/b>c.zarr"])
def test_a_name_that_windows_forbids_is_refused(path, on_windows):
    with pytest.raises(sweep.SweepError, match="Windows does not allow the name"):
        paths.read_path("output", path)


def test_a_missing_drive_is_explained(on_windows, monkeypatch):
    monkeypatch.setattr(paths, "expand_home", PureWindowsPath)
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "exists", lambda path: False)
        with pytest.raises(sweep.SweepError, match="there is no drive Q:"):
            paths.read_path("output", "Q:/results/a.zarr")
        with pytest.raises(sweep.SweepError, match="Could not write"):
            check_disk_space(Path("absent/a.zarr"), 1)


def test_a_name_that_is_too_long_is_refused():
    with pytest.raises(sweep.SweepError, match="too long"):
        paths.read_path("output", "a" * 300)


def test_a_failure_at_a_long_path_on_windows_names_the_length(on_windows):
    with pytest.raises(sweep.SweepError, match="may be too long for Windows"), explaining_write_errors(Path("a" * 250)):
        raise OSError("More data available")


def test_figures_may_differ_only_in_case_only_where_files_can(monkeypatch):
    monkeypatch.setattr(figures, "DISKS_IGNORE_CASE", False)
    assert list(figures.read_figures({"n": {}, "N": {}})) == ["n", "N"]
    monkeypatch.setattr(figures, "DISKS_IGNORE_CASE", True)
    with pytest.raises(sweep.SweepError, match="would replace those of the figure 'n'"):
        figures.read_figures({"n": {}, "N": {}})


@pytest.mark.parametrize("recorded", ["/absent/project/my.py:m", r"C:\absent\project\my.py:m"])
def test_a_model_that_has_moved_is_asked_for_and_no_namesake_is_run(recorded):
    Path("my.py").write_text("raise SystemExit")
    with pytest.raises(sweep.SweepError, match=r"If it has moved.* model=my\.py:m"):
        load_model(recorded)
