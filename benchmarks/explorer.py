"""How long the explorer takes to answer, in Chromium, on a store of 10^8 runs."""

import time
from pathlib import Path
from statistics import median

import sweep
from tests.explorer.browser import chromium

from .race import SCRATCH


def explorer():
    """Time moves of a slider and clicks on a map, each to a new position.

    Short runs fill the store quickly, and leave it just as large to read.
    """
    path = Path(SCRATCH.name, "large.zarr")
    grid = {"m": {"linspace": [0.4, 0.8, 8]}}
    runs = sweep.run(
        experiment="coexistence", grid=grid, replicates=12_000, steps=24, output=path, figures=False
    ).attrs["runs"]
    server, seconds = sweep.explore(path, x="a", y="gamma"), {"slide": [], "click": []}

    def timed(kind, act, text):
        began = time.perf_counter()
        act()
        tab.wait(f"[...Bokeh.documents[0].all_models].some(each => each.text?.includes?.({text!r}))")
        seconds[kind].append(time.perf_counter() - began)

    with chromium() as new_tab:
        tab, ds = new_tab(server.url), sweep.open(path)
        for m in ds["m"].values[1:]:
            timed("slide", lambda: tab.slide(1), f"select.m={m}")
        for column in range(10, 18):
            timed("click", lambda column=column: tab.click(column, 5), f"a={ds['a'].values[column]} replicate=")
    server.stop()
    print(f"\nThe explorer, on {runs:,} runs:")
    for kind, (first, *warm) in seconds.items():
        print(f"a {kind} takes {median(warm):.2f} s (at most {max(warm):.2f}), and {first:.2f} s the first time")
