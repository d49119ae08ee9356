"""The explorer in a real browser."""

import signal
from pathlib import Path

import numpy as np
import pytest

import sweep
from sweep.engine.plan import Plan
from tests.conftest import cli, start
from tests.toy import hazard, toy

from .browser import CHROMIUM, chromium

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="Debian's chromium is not installed")]

MARKUP = "</script><img src=x onerror='window.ran=1'> $$\\x$$"
GRID = {"h": [0.02, 0.1, 0.2, 0.3], "scale": [0.5, 1, 2]}


@pytest.fixture
def browse():
    """Opens a result in an explorer, or an address. Afterwards, no script may have failed or left the machine."""
    explorers, tabs = [], []

    def opened(given, **options):
        if not str(given).startswith(("http:", "file:")):
            explorers.append(sweep.explore(given, **options))
        tabs.append(new_tab(explorers[-1].url if explorers else given))
        return tabs[-1]

    with chromium() as new_tab:
        yield opened
        for tab in tabs:
            assert not tab.errors
            assert all(url.startswith(("http://127.0.0.1:", "file:", "data:", "blob:")) for url in tab.requests)
            assert not tab.read("window.ran")
    for explorer in explorers:
        explorer.stop()


def test_from_the_command_to_a_cells_runs(browse):
    keys = ("+experiment=coexistence", "replicates=30", "grid.gamma=[0,0.5,1]", "figures=false", "output=a.zarr")
    cli(*keys)
    ds, process = sweep.open("a.zarr"), start("explore", "a.zarr", "y=gamma")
    try:
        tab, means = browse(process.stdout.readline().split()[1]), ds["coexistence_time"].mean("replicate")
        np.testing.assert_allclose(tab.values, means[0, 0].values.ravel(), rtol=1e-6)
        tab.slide(0)
        tab.sees("select.bean=black_eye")
        np.testing.assert_allclose(tab.values, means[1, 0].values.ravel(), rtol=1e-6)
        tab.hover(20, 1)
        tab.sees("failed runs")
        tab.click(20, 1)
        tab.sees("All 20 replayed runs agree")
        expected = sweep.replay(ds.isel(bean=1, m=0, gamma=1, a=20, replicate=[19]))["X_a"].values[0]
        tab.page.get_by_label("Trajectories of").select_option("X_a")
        tab.wait("named('trajectories')?.renderers[0].data_source.data.ys.length == 20")
        tab.wait("named('trajectories').left[0].axis_label.text.includes('chinensis')")
        drawn = tab.read("Array.from(named('trajectories').renderers[0].data_source.data.ys[19])")
        np.testing.assert_array_equal(drawn, expected)
        tab.page.get_by_label("Up").select_option("(none)")
        tab.sees("kind=lines")
    finally:
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0


@pytest.mark.parametrize("is_page", [False, True], ids=["served", "as a page"])
def test_censored_cells_are_hatched(browse, is_page):
    grid = {"h": [1, 0, -1, 0.9], "scale": [1, 0, 1.5], "c": [0, 1]}
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        step=lambda state, p, t, rng: state,
        events={"death": lambda state, p, t: p.h * p.scale > p.c},
        params={"h": 0.0, "scale": 1.0, "c": 0.0},
    )
    ds, options = sweep.run(model, grid=grid, steps=3, observe=["death"]), {"x": "h", "y": "scale"}
    given = sweep.explore(ds, **options, output="page.html").resolve().as_uri() if is_page else ds
    tab = browse(given, **options)
    tab.sees("hatched cells have censored runs")
    assert tab.read("Array.from(named('censored').data.width)") == [2, 4, 2]
    tab.slide(0)
    tab.wait("named('censored').data.width.join() == '4,4,2'")


def test_it_follows_a_store_that_is_filling_and_then_extended(browse, monkeypatch):
    monkeypatch.setattr(Plan, "work", 2**20)
    keys = {"grid": GRID, "replicates": 50, "observe": ["death"], "summary": True, "output": "a.zarr", "figures": False}
    sweep.run(hazard, **keys, shard="0/2")
    tab = browse("a.zarr")
    tab.sees("300 of 600 runs done")
    assert np.isnan(tab.values).sum() == 6
    ds = sweep.run(hazard, **keys)
    tab.wait("!named('cells').data.value[0].some(isNaN)")
    np.testing.assert_allclose(tab.values, ds["death_mean"].T.values.ravel())
    tab.click(0, 0)
    tab.sees("give it as model=")
    assert tab.read("named('histogram').left[0].axis_label.text") == "runs, of 50"
    sweep.run(hazard, **keys | {"grid": GRID | {"h": [*GRID["h"], 0.4]}}, extend=True)
    tab.wait("named('cells')?.data.value[0].length == 15")


@pytest.mark.parametrize("is_page", [False, True], ids=["served", "as a page"])
def test_labels_and_descriptions_stay_text(browse, is_page):
    def cases(name):
        return {"cases": {f"{name} {MARKUP}": {name: 0}, "plain": {name: 1}}}

    model = sweep.Model(
        init=toy.init, step=toy.step, params={"a": 0.0, "b": 0.0, "c": 0.0}, about={"N": (MARKUP, MARKUP)}
    )
    grid = {"one": cases("a"), "two": cases("b"), "three": cases("c")}
    ds = sweep.run(
        model, grid=grid, replicates=5, observe=[{"final": {"variables": "N"}}], name=MARKUP, description=MARKUP
    )
    ds = ds.rename(three=f"$$x$$ {MARKUP}") if is_page else ds
    options = {"variable": "N_final", "x": "one", "y": "two"}
    tab = (
        browse(sweep.explore(ds, **options, output="page.html").resolve().as_uri())
        if is_page
        else browse(ds, model=model, **options)
    )
    tab.sees(f"{MARKUP}: {MARKUP}")
    tab.sees(f"c {MARKUP}")
    tab.hover(0, 0)
    tab.sees(f"a {MARKUP}")
    if is_page:
        assert tab.requests[0] == Path("page.html").resolve().as_uri()
        tab.slide(0)
        np.testing.assert_allclose(tab.values, ds["N_final"][:, :, 1].mean("replicate").T.values.ravel(), rtol=1e-5)
    else:
        tab.click(0, 0)
        tab.sees("All 5 replayed runs agree")
    assert not tab.page.locator("img").count()
