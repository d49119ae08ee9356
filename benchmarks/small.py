"""Small jobs, and what every job pays before it computes."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep

from .race import SCRATCH, Race, mostly_close, ours, peer, same_distribution
from .scaling import peak_megabytes

REPEATS = 7


def _scalar_model(step, start=0.3):
    return sweep.Model(
        init=lambda p, rng: {"x": start},
        step=lambda state, p, t, rng: {"x": step(state["x"], p, rng)},
        params={"r": 1.0},
    )


# Both models are stable at the values that are raced, so that the answers can be compared.
LONG_RUNS = {
    "logistic": _scalar_model(lambda x, p, rng: p.r * x * (1 - x)),
    "ricker": _scalar_model(lambda x, p, rng: x * jnp.exp(p.r * (1 - x) + 1e-3 * rng.normal())),
}


def long_runs(name, runs):
    steps = 10**6
    rs = np.linspace(1.2, 1.6, runs)
    work = ours("x_final", model=LONG_RUNS[name], grid={"r": rs}, steps=steps, observe=["final"])
    peers = {"Numba, float32": (peer("long_runs", name, rs.astype(np.float32), steps), 0.25)}
    return Race(f"{runs} run(s) of a million steps: {name}", work, peers, mostly_close)


def power(precision):
    def hassell(power):
        model = _scalar_model(lambda x, p, rng: 5 * x / power(1 + 0.1 * x, p.r), start=10.0)
        grid = {"r": {"linspace": [0.5, 2, 2**16]}}
        return ours("x_final", model=model, grid=grid, steps=2000, observe=["final"], precision=precision)

    peers = {"the same with `sweep.power`": (lambda: hassell(sweep.power), 0.83)}
    return Race(f"Hassell's map with `x ** b`, {precision}", hassell(lambda x, b: x**b), peers, same_distribution)


def _median_seconds(contenders, repeats=REPEATS):
    """Return each contender's median seconds, by label. The rounds are interleaved, and the first is not counted."""
    seconds = {label: [] for label in contenders}
    for _ in range(1 + repeats):
        for label, contender in contenders.items():
            began = time.perf_counter()
            contender()
            seconds[label].append(time.perf_counter() - began)
    return {label: median(own[1:]) for label, own in seconds.items()}


def _print_excess(seconds, target):
    """Print each time's excess over the first, and whether that is within `target` seconds."""
    baseline = next(iter(seconds.values()))
    print(f"\n| Work | Seconds | More than the first | Within {target} |\n|---|---|---|---|")
    for label, own in seconds.items():
        verdict = "met" if own - baseline <= target else "**missed**"
        print(f"| {label} | {own:.3f} | {own - baseline:.3f} | {verdict} |", flush=True)


def _python(*arguments, **options):
    return partial(subprocess.run, [sys.executable, *arguments], capture_output=True, **options)


def help_and_errors():
    contenders = {
        "An empty Python": _python("-c", "pass"),
        "The listing": _python("-m", "sweep"),
        "`--help`": _python("-m", "sweep", "--help"),
        "A misspelt key": _python("-m", "sweep", "+experiment=coexistence", "stepz=1"),
    }
    _print_excess(_median_seconds(contenders), 0.4)


def floors():
    """Measure the minimum cost of a command and of a call, which no tuning of ours could remove."""
    imports = {
        "Importing Hydra and JAX, which any command needs to see if its model has changed": "hydra, jax",
        "And xarray and zarr, for the store": "hydra, jax, xarray, zarr",
    }
    contenders = {label: _python("-c", f"import gc; gc.disable(); import {names}") for label, names in imports.items()}
    model = LONG_RUNS["logistic"]
    for steps in (1, 10**6):
        work = ours("x_final", model=model, grid={"r": [1.5]}, steps=steps, observe=["final"])
        contenders[f"A call for {steps:,} logistic step(s)"] = work
    print("\n| Work | Seconds |\n|---|---|")
    for label, contender in contenders.items():
        print(f"| {label} | {_median_seconds({label: contender})[label]:.3f} |", flush=True)


def long_axes():
    values = np.linspace(1, 3, 10**6)
    designs = {
        "A million values by `linspace`": {"grid": {"r": {"linspace": [1, 3, len(values)]}}},
        "From NumPy": {"grid": {"r": values}},
        "From a pandas Series": {"grid": {"r": pd.Series(values)}},
        "As a pandas table": {"sample": {"table": pd.DataFrame({"r": values})}},
    }
    keys = {"model": LONG_RUNS["logistic"], "steps": 1, "observe": ["final"]}
    contenders = {label: ours("x_final", **keys, **design) for label, design in designs.items()}
    _print_excess(_median_seconds(contenders), 0.05)


def notebook():
    """Time a new process up to its first result, with and without the compile cache."""
    script = "import sweep; sweep.run(experiment='defence_frequency', replicates=4, compile_cache={})"
    environment = os.environ | {"XDG_CACHE_HOME": str(Path(SCRATCH.name, "notebook"))}
    contenders = {on: _python("-c", script.format(on), env=environment, check=True) for on in (False, True)}
    seconds = _median_seconds(contenders, repeats=3)
    print(f"\nA new process takes {seconds[False]:.1f} s to its result, and {seconds[True]:.1f} s with the cache.")


def planning():
    """Measure the time and memory of planning as the cells grow tenfold, with nothing computed."""
    script = """
import sys, time, numpy as np, sweep
model = sweep.Model(outputs=lambda state, p: {"y": p.a + p.b}, params={"a": 0.0, "b": 0.0})
sweep.run(model, dry_run=True, precision="float64")
cells = int(sys.argv[1])
design = eval(sys.argv[2])
began = time.perf_counter()
sweep.run(model, dry_run=True, precision="float64", **design)
print(time.perf_counter() - began)
"""
    designs = {
        "Two axes": "{'grid': {'a': np.arange(1000), 'b': np.arange(cells // 1000)}}",
        "One axis from NumPy": "{'grid': {'a': np.arange(cells) / cells}}",
        "A random sample": "{'sample': {'method': 'random', 'n': cells, 'ranges': {'a': [0, 1], 'b': [0, 1]}}}",
    }
    print("\n| Design | Cells | Seconds to plan | Peak MB |\n|---|---|---|---|")
    for label, design in designs.items():
        for cells in (10**6, 10**7):
            printed, peak = peak_megabytes([sys.executable, "-c", script, str(cells), design])
            print(f"| {label} | {cells:,} | {float(printed):.3f} | {peak:.0f} |", flush=True)


SMALL_RACES = {f"{name}_{runs}": partial(long_runs, name, runs) for name in LONG_RUNS for runs in (1, 4)}
SMALL_RACES |= {f"power_{precision}": partial(power, precision) for precision in ("float32", "float64")}
SMALL_CHECKS = {check.__name__: check for check in (help_and_errors, floors, long_axes, notebook, planning)}
