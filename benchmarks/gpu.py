"""The same sweeps on this machine's GPU and on all its cores: `python -m benchmarks.gpu [NAME ...]`."""

import argparse
import time
import warnings
from functools import partial
from importlib.metadata import version
from statistics import median

import numpy as np

import sweep
from examples.ricker import ricker
from sweep.engine.devices import find_devices

from .arrays import MODELS
from .peers import textbook
from .races import cell_table

SLOW = 3  # seconds. Work that takes longer is timed once after its first call.


def _array_work(name):
    model, label, runs, steps = MODELS[name]
    keys = {"grid": {"x": np.linspace(0.8, 1.2, 64)}, "replicates": 4 * runs // 64, "steps": steps}
    return label, {"model": model, "observe": ["final"], **keys}


_RICKER = {"model": ricker, "grid": {"r": np.linspace(0.5, 1.9, 256)}, "replicates": 8192, "steps": 100}
WORK = {
    "coexistence": ("`coexistence`", {"experiment": "coexistence"}),
    "summary": (
        "`coexistence`, a summary of 10,000 replicates",
        {"experiment": "coexistence", "replicates": 10_000, "summary": True},
    ),
    "hypercube": ("`latin_hypercube`", {"experiment": "latin_hypercube"}),
    "coevolution": ("`coevolution_persistence`", {"experiment": "coevolution_persistence"}),
    "defence": ("`defence_frequency`", {"experiment": "defence_frequency", "replicates": 1000}),
    "trajectories": ("A summary of Ricker trajectories", {**_RICKER, "summary": True}),
    **{name: _array_work(name) for name in MODELS},
}


def timed(function):
    """Return the seconds of the first call, the median seconds of the later calls, and the result."""
    seconds = []
    while len(seconds) < 4 and not (len(seconds) > 1 and seconds[-1] > SLOW):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return seconds[0], median(seconds[1:]), result


def fraction_that_differs(a, b):
    """Return the largest fraction of any variable's values that differ by over 1% of its typical size.

    Some always do, since rounding makes a chaotic run diverge.
    """
    return max(
        1 - np.isclose(a[name], b[name], rtol=0, atol=0.01 * np.nan_to_num(abs(a[name]).mean()), equal_nan=True).mean()
        for name in a.data_vars
    )


def compare(name, device):
    """Time one sweep on `device` and on the CPU, and print its row of the table."""
    label, keys = WORK[name]
    run = partial(sweep.run, **keys, progress=False, figures=False)
    with warnings.catch_warnings(action="ignore"):
        first, seconds, result = timed(partial(run, device=device))
        _, cpu_seconds, cpu_result = timed(partial(run, device="cpu"))
    cells = [
        label,
        f"{result.attrs['runs']:,}",
        f"{cpu_seconds:.3g}",
        f"{seconds:.3g}",
        f"{cpu_seconds / seconds:.2g}×",
        f"{first:.1f}",
        f"{fraction_that_differs(cpu_result, result):.2%}",
    ]
    print("|", " | ".join(cells), "|", flush=True)


def compare_with_textbook():
    """Time hand-written `jit(vmap(scan))` on JAX's default device, with all runs in one batch, as suits a GPU."""
    cells = cell_table(experiment="coexistence")
    first, seconds, times = timed(lambda: textbook.with_jax(cells, 1000, batches=1))
    print(f"| `coexistence` in textbook JAX | {times.size:,} | | {seconds:.3g} | | {first:.1f} | |", flush=True)


def main():
    names = [*WORK, "textbook"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(names)}")
    parser.add_argument("--device", default="gpu", help="cpu, to try this script on a machine with no GPU")
    given = parser.parse_args()
    if unknown := set(given.names) - set(names):
        parser.error(f"unknown: {', '.join(unknown)}")
    devices = [find_devices(kind, None).label for kind in (given.device, "cpu")]
    print(f"{' against '.join(devices)}, JAX {version('jax')}\n")
    print("| Work | Runs | CPU (s) | GPU (s) | The GPU's lead | Its first call (s) | Values that differ |")
    print("|---|---|---|---|---|---|---|")
    for name in given.names or names:
        if name == "textbook":
            compare_with_textbook()
        else:
            compare(name, given.device)


if __name__ == "__main__":
    main()
