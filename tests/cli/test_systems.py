"""The command line as Windows' shells pass it, and with either version of Hydra."""

import io
import os
import sys
import warnings
from pathlib import Path

import pytest
import yaml
from hydra.core.object_type import ObjectType

import sweep
from sweep.request.sources.config_source import UserConfigSource
from tests.cli.test_values import keys_of, save
from tests.conftest import RICKER, ROOT, cli, not_on_windows

PATHS = [r"C:\x\y.csv", r"C:\Users\José\new (1)\t.csv", "D:/été/a b.csv", r"\\server\share\a.csv", r"data\é.csv"]


@pytest.mark.parametrize("path", PATHS)
def test_a_windows_path_is_kept_wherever_it_stands(path):
    keys = keys_of(
        f"model={path}:name",
        f"output={path}\\",
        f"params.A={path}",
        f"params.rain={{column:a,table:{path}}}",
        f"fit.data=[{path},{path}]",
        f"sample={{table:{path}}}",
    )
    assert (keys["model"], keys["output"]) == (f"{path}:name", f"{path}\\")
    assert keys["params"] == {"A": path, "rain": {"column": "a", "table": path}}
    assert (keys["fit"]["data"], keys["sample"]["table"]) == ([path, path], path)


def test_a_key_of_one_letter_is_not_a_drive():
    assert keys_of("params={b:1,A:/data/a.csv}")["params"] == {"b": 1, "A": "/data/a.csv"}


def test_a_multirun_over_models_in_files(call):
    assert call("--multirun", f"{RICKER},{RICKER[6:]}", "dry_run=true").count("ricker-") == 2


def test_the_single_quotes_that_cmd_keeps_are_dropped(call):
    assert "r 3" in call(RICKER, "'grid.r=[1,2,3]'", "dry_run=true")


def test_the_home_folder_is_found_where_the_shell_leaves_a_tilde(call, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, os.getcwd())
    save(f"model: {RICKER[6:]}\ngrid: {{r: [1, 2, 3]}}")
    assert "r 3" in call("--config-dir", "~/conf", "+experiment=mine", "dry_run=true")


def test_a_request_keeps_its_labels_when_it_is_printed_in_a_windows_code_page(call, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
        call(RICKER, "name=γ é", "--cfg", "job")
        printed = sys.stdout.buffer.getvalue()
        call("--help")  # which has Greek letters
    assert yaml.safe_load(printed)["name"] == "γ é"


def test_a_figure_is_not_drawn_to_a_url(call):
    call(RICKER, "steps=2", "figures=false", "output=a.zarr")
    assert "give a path on this machine" in call("plot", "a.zarr", "output=gs://b/x.png", code=2)


def test_hydra_gives_no_warning(call):
    save("defaults: [coexistence, _self_]\nreplicates: 2")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call("--config-dir", "conf", "+experiment=mine", "--multirun", "seed=1,2", "dry_run=true")
    assert [str(each.message) for each in caught if not issubclass(each.category, ResourceWarning)] == []


@not_on_windows("signals for submitit")
@pytest.mark.exhaustive
def test_submitits_launcher_gives_no_warning():
    save(f"model: {RICKER[6:]}\nsteps: 2\nfigures: false")
    keys = "+experiment=mine", "params.N0=1,2", "hydra/launcher=submitit_local"
    printed = cli("--config-dir", "conf", "--multirun", *keys)
    logs = [log.read_text("utf-8") for log in Path("results").rglob("*_log.err")]
    assert len(logs) == 2
    assert "Warning" not in "".join([printed, *logs])
    assert sorted(sweep.open(store)["N"][0] for store in Path("results").glob("*.zarr")) == [1, 2]


def test_nothing_private_is_imported_from_hydra():
    sources = {file: file.read_text("utf-8") for file in (ROOT / "sweep").rglob("*.py")}
    assert [file for file, text in sources.items() if "hydra._" in text or "omegaconf._" in text] == []


def test_a_users_folder_lists_its_groups_and_files():
    save("", "experiment/a.b")
    save("", "experiment/more/c")
    Path("conf/experiment/notes.txt").touch()
    source = UserConfigSource("test", "ecosweep://conf")
    listed = [source.list("experiment", kind) for kind in (None, ObjectType.GROUP, ObjectType.CONFIG)]
    assert listed == [["a.b", "more"], ["more"], ["a.b"]]
