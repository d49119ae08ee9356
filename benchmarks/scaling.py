"""Whole commands, each in a fresh process: time, peak memory and files."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import sweep

# A process's peak memory starts from its parent's, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak_megabytes(command):
    """Run a command, and return what it prints and the peak megabytes of its largest process."""
    printed = subprocess.check_output([sys.executable, "-c", _MEASURE, *command], text=True)
    own, _, kilobytes = printed.strip().rpartition("\n")
    return own, int(kilobytes) / 1024


def command(*arguments):
    """Run `python -m sweep`, and return its seconds, its peak megabytes and the number of files in its store."""
    with tempfile.TemporaryDirectory() as folder:
        store, began = Path(folder, "out.zarr"), time.perf_counter()
        own = [sys.executable, "-m", "sweep", *arguments, f"output={store}", "progress=false"]
        _, peak = peak_megabytes(own)
        return time.perf_counter() - began, peak, sum(file.is_file() for file in store.rglob("*"))


def _rows(commands):
    print("\n| Command | Seconds | Peak MB | Files |\n|---|---|---|---|")
    for arguments in commands:
        print("| `{}` | {:.1f} | {:.0f} | {} |".format(" ".join(arguments), *command(*arguments)), flush=True)


def growth():
    """Measure the cost of ten times the runs, and of ten times the steps."""
    alive = ("model=learning_parasitoid", "params.noise=0.2", "observe=[mean]", "replicates=200000")
    _rows(
        [
            ("+experiment=coexistence",),
            ("+experiment=coexistence", "replicates=10000"),
            (*alive, "steps=500"),
            (*alive, "steps=5000"),
        ]
    )


def continuous():
    """Measure the cost of ten times the transitions in a step and, for transitions and delays, ten times the steps."""
    births = ("model=examples/extinction.py:model", "observe=[mean]", "replicates=2048", "figures=false")
    flies = ("model=examples/blowflies.py:model", "observe=[mean]", "replicates=2048", "figures=false")
    _rows([(*births, f"params.K={K}", f"steps={steps}") for K, steps in ((100, 100), (1000, 100), (100, 1000))])
    _rows([(*flies, f"steps={steps}") for steps in (1000, 10_000)])


def why():
    """Measure the cost of ten times the cells, for equilibria and for derivatives."""
    rests = ("model=examples/budworm.py:model", "observe=[{equilibria:{within:{N:[0,10]},basins:false}}]")
    slopes = ("model=examples/heather.py:model", "params.A={table:examples/data/heather_good.csv}", "observe=[growth]")
    slopes += ("derivatives={of:growth_rate,to:A}",)
    for keys, sets, sizes in ((rests, "r", (200_000, 2_000_000)), (slopes, "'A[seed,large]'", (10**5, 10**6, 10**7))):
        axes = [f"grid.x={{linspace:[0.1,0.8,{cells}],sets:[{sets}]}}" for cells in sizes]
        _rows([(*keys, "figures=false", axis) for axis in axes])


def large():
    """Measure 10^8 runs as summaries, and 100,000 parameter sets."""
    many = ("+experiment=coexistence", "replicates=32000", "summary=true", "steps=50")
    _rows([("+experiment=latin_hypercube",), ("+experiment=latin_hypercube", "sample.n=100000"), many])


def billion():
    """Measure 10^9 short runs as summaries: in one cell, with exact quantiles of a continuous result; and in many."""
    short = ("model=learning_parasitoid", "params.noise=0.5", "steps=4", "summary=true", "figures=false")
    observe = "observe=[coexistence_time,{final:{variables:[X_a]}}]"
    _rows([(*short, observe, "replicates=1e9"), (*short, observe, "replicates=1e6", "grid.x0={linspace:[1,9,1000]}")])


def particles():
    """Measure the cost of ten times as many particle filters."""
    options = "{data:examples/data/birds.csv,time:year,columns:{N:count},particles:10000}"
    keys = ("model=examples/gompertz.py:model", f"observe=[{{log_likelihood:{options}}}]", "figures=false")
    _rows([(*keys, "replicates=200"), (*keys, "replicates=2000")])


def searches():
    """Measure the cost of a hundred times the replicates in a search for an optimum."""
    search = ("model=examples/ricker.py:ricker", "steps=10", "optimum={parameters:{r:[0.1,3]},maximise:N_min}")
    _rows([(*search, f"replicates={count}", "figures=false") for count in (10_000, 1_000_000)])


def precision():
    """Compare the coexistence map in float32 with float64, which has finer draws and JAX's own normal quantile."""
    a, b = (
        sweep.run(experiment="coexistence", precision=each, summary=True, progress=False)
        for each in ("float32", "float64")
    )
    error = np.hypot(a["coexistence_time_sem"], b["coexistence_time_sem"])
    z = ((a["coexistence_time_mean"] - b["coexistence_time_mean"]) / error).values[error.values > 0]
    print(
        f"\nfloat32 less float64, in standard errors, over {z.size} cells: "
        f"mean {z.mean():.3f}, SD {z.std():.3f}, largest {abs(z).max():.2f}"
    )


CHECKS = {f.__name__: f for f in (growth, continuous, why, large, billion, particles, searches, precision)}
