"""The explorer's numbers, commands, guards and errors, with no browser."""

import json
import re
import shlex
import urllib.error
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import sweep
from sweep.cli.main import _dispatch
from sweep.explorer import views
from sweep.explorer.app import App
from sweep.explorer.source import ExploredSweep
from sweep.explorer.views import View, read_frame
from sweep.figures.bins import bin_edges
from tests.toy import CASES, hazard, stepping, toy

KEYS = {
    "grid": {**CASES, "b": [0, 0.5, 1]},
    "replicates": 9,
    "observe": ["high", "sign", "trajectory"],
    "figures": False,
}


@pytest.mark.parametrize("summary", [False, True])
@pytest.mark.thorough
def test_every_variable_has_a_view_and_its_command_draws_it(summary):
    ds, whole = sweep.run(toy, **KEYS, summary=summary, output="a b.zarr"), sweep.run(toy, **KEYS)
    for name in views.mappable_variables(ds):
        assert read_frame(ds, View.with_defaults(ds, name, "b", "case")).value.shape == (2, 3)
    times = read_frame(ds, View.with_defaults(ds, "high_mean" if summary else "high", "b", "case"))
    np.testing.assert_allclose(times.value, whole["high"].mean("replicate"), rtol=1e-6)
    np.testing.assert_allclose(times.censored, whole["high_censored"].mean("replicate"))
    view = View.with_defaults(ds, "N_mean" if summary else "N", "time", "", {"case": 1, "b": 2})
    np.testing.assert_allclose(read_frame(ds, view).value[0], whole["N"][1, 2].mean("replicate"), rtol=1e-5)
    _dispatch(shlex.split(view.plot_command(ds, Path("a b.zarr")))[3:])
    assert Path("a b.view.png").exists()
    drawn = eval(view.plot_command(ds, None)).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, read_frame(ds, view).value[0])


@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
def test_failures_are_counted_by_cell():
    model = stepping(lambda x, p, t, rng: 1 / (rng.uniform() > p.lost), lost=0.0)
    ds = sweep.run(model, grid={"lost": [0, 0.5, 1]}, replicates=40, steps=1, observe=["final"])
    found = read_frame(ds, View.with_defaults(ds))
    np.testing.assert_array_equal(found.failed[0], (ds["status"] > 0).sum("replicate"))
    np.testing.assert_array_equal(found.value[0], [1, 1, np.nan])


def test_it_listens_on_loopback_only_and_needs_its_token():
    explorer = sweep.explore(sweep.run(hazard, grid={"h": [0.1, 0.2]}, observe=["death"]))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        listening = [each.laddr.ip for each in psutil.net_connections("tcp") if each.laddr.port == explorer.port]
        assert listening == ["127.0.0.1"]
        assert f"ssh -N -L {explorer.port}:127.0.0.1:{explorer.port} " in repr(explorer)
        assert opener.open(explorer.url).status == 200
        bare = explorer.url.partition("?")[0]
        for url in (bare, f"{bare}?token=wrong", f"{bare}autoload.js?bokeh-autoload-element=1", f"{bare}metadata"):
            with pytest.raises(urllib.error.HTTPError, match="403"):
                opener.open(url)
    finally:
        explorer.stop()


def test_a_websocket_needs_a_session_that_the_server_signed(caplog):
    from bokeh.client import pull_session

    explorer = sweep.explore(sweep.run(hazard, grid={"h": [0.1, 0.2]}, observe=["death"]))
    try:
        with pytest.raises(OSError):
            pull_session(url=explorer.url.partition("?")[0])
        assert "invalid signature" in caplog.text
    finally:
        explorer.stop()


def test_bad_and_damaged_stores_get_clear_errors():
    sweep.run(toy, **KEYS, output="a.zarr")
    Path("folder").mkdir()
    for given, options, message in [
        ("nowhere.zarr", {}, "does not exist"),
        ("folder", {}, "not an ecosweep store"),
        ("a.zarr", {"variable": "hihg"}, "high"),
        ("a.zarr", {"x": "c"}, "dimension for x"),
        ("a.zarr", {"output": "page.png"}, "ends in .html"),
        ("a.zarr", {"model": hazard}, "parameter|not the model"),
    ]:
        with pytest.raises(sweep.SweepError, match=message):
            sweep.explore(given, **options)
    Path("a.zarr/b/c/0").write_bytes(b"damaged")
    with pytest.raises(sweep.SweepError, match="damaged"):
        sweep.explore("a.zarr")


def test_a_page_runs_no_code_of_the_stores_and_keeps_an_older_page():
    Path("trap.py").write_text("open('sprung', 'w').close()")
    ds = sweep.run(toy, **KEYS)
    ds.attrs["request"] = json.dumps(json.loads(ds.attrs["request"]) | {"model": "trap.py:model"})
    assert sweep.explore(ds, output="page.html").stat().st_size > 10**5
    assert not Path("sprung").exists()
    with pytest.raises(sweep.SweepError, match="left alone"):
        sweep.explore(ds, output="page.html")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "keys",
    [
        {"observe": ["high"]},
        {"sample": {"n": 6, "ranges": {"a": [0, 1], "b": [0, 1]}}, "observe": ["final", "sign"]},
        {"grid": {"b": [0, 1]}, "replicates": 30, "summary": True, "observe": ["trajectory", "sign", "high"]},
        {
            "grid": CASES,
            "replicates": 50,
            "threshold": {"parameter": "b", "between": [0, 2], "of": ["high", "sign.up"]},
        },
    ],
    ids=["one run", "sample", "summary", "threshold"],
)
@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
def test_any_variable_of_any_kind_of_sweep_can_be_shown_and_clicked(keys):
    from bokeh.document import Document

    source = ExploredSweep(sweep.run(toy, **keys), toy)
    app = App(source, View.with_defaults(source.ds), Document())
    app.has_replayed = True
    for name in views.mappable_variables(source.ds):
        app.menus["variable"].value = name
        app._on_click(SimpleNamespace(x=0.5, y=0.5))
        assert (name, app.error_message.text) == (name, "")
        assert re.fullmatch(
            r"All \d+ replayed \w+ agrees? with the stored results, bit for bit.", app.cell.verdict.text
        )
        assert app.cell.trajectories.count > 0


@pytest.mark.parametrize("spacing", [1, 0.1, 7])
@pytest.mark.parametrize("count", [2, 45, 61, 500])
def test_each_bar_of_a_histogram_holds_as_many_possible_values(count, spacing):
    possible = (3 + np.arange(count)) * spacing
    heights, _ = np.histogram(possible, bin_edges(possible))
    assert heights.sum() == count
    assert count < 5 or set(heights[:-1]) == {-(-count // 60)}


@pytest.mark.thorough
def test_a_cell_shows_the_chosen_runs_species_together_with_its_event():
    from bokeh.document import Document

    grid = {"bean": ["azuki"], "m": [0.4], "gamma": [0.5], "a": [0.0447, 1]}
    ds = sweep.run(experiment="coexistence", grid=grid, replicates=300)
    app = App(ExploredSweep(ds, None), View.with_defaults(ds), Document())
    at = dict.fromkeys(grid, 0)
    app.cell.show_stored("coexistence_time", at)
    app.cell.replay("coexistence_time", at)

    weeks = ds["coexistence_time"].isel(at).values
    bars = app.cell.histogram.bars.data
    assert set(bars["right"] - bars["left"]) == {1}
    assert bars["all"].max() == np.unique(weeks, return_counts=True)[1].max()
    lines = app.cell.trajectories.chosen.data
    species = ["C. chinensis (adults)", "C. maculatus (adults)", "A. calandrae (adults)"]
    assert sorted(lines["label"]) == sorted([*species, f"coexistence time: {weeks[0]:g}"])
    assert lines["xs"][-1] == [weeks[0]] * 2
