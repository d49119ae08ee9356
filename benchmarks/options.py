"""What each of our options for XLA is worth on this CPU: python -m benchmarks.options [WORK ...] [--only CHOICE]

Each figure is the time with one of our choices undone, over the time with ours. So above 1, our choice is the faster.
"""

import argparse
import platform
import time
from collections import OrderedDict
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import sweep
from sweep.kernels.runtime import compiler

from .arrays import MODELS

REPEATS = 5
_KERNEL = np.random.default_rng(0).uniform(size=(300, 300)).astype(np.float32) / 150
_projection = sweep.Model(
    init=lambda p, rng: {"n": jnp.ones(300)},
    step=lambda state, p, t, rng: {"n": p.x * _KERNEL @ state["n"] / (1 + state["n"].sum() / 300)},
    params={"x": 1.0},
)


def _arrays(model, cells, steps):
    return {"model": model, "grid": {"x": {"linspace": [0.5, 1.5, cells]}}, "steps": steps, "observe": ["final"]}


WORK = {
    "coexistence": {"experiment": "coexistence", "replicates": 60},
    "defence": {"experiment": "defence_frequency", "replicates": 80},
    "delay": {"experiment": "latin_hypercube", "sample": {"n": 96}},
    "stages": _arrays(MODELS["stages"][0], 2**16, 500),
    "species": _arrays(MODELS["species"][0], 2**13, 300),
    "lattice": _arrays(MODELS["lattice"][0], 512, 400),
    "300 classes": _arrays(_projection, 512, 100),
}


# Each choice of ours, as the XLA passes that we skip and the options that we set.
CHOICES = {
    "Barriers kept": ["cse_barrier_expander", "small-while-loop-hoisting"],
    "One thread an operation": ["cpu-parallel-task-assigner"],
    "Plain sums": ["tree_reduction_rewriter", "xla_cpu_experimental_ynn_fusion_type"],
    "LLVM at -O2": ["xla_backend_optimization_level"],
    "512-bit vectors": ["xla_cpu_prefer_vector_width"],
}


def without(names):
    """Return our options for XLA, with the named options and passes put back to XLA's defaults."""
    options = {key: value for key, value in compiler.CPU_OPTIONS.items() if key not in names}
    skipped = [name for name in options["xla_disable_hlo_passes"].split(",") if name not in names]
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def variants():
    """Return the sets of options to time, by label: ours, and ours with each choice undone."""
    ours = dict(compiler.CPU_OPTIONS)
    defaults = {choice: without(names) for choice, names in CHOICES.items()}
    unsafe = ours | {"xla_cpu_copy_insertion_use_region_analysis": True}
    return {"Ours": ours, **defaults, "No region analysis": unsafe}


def seconds(keys, options, kernels):
    """Time one sweep under some XLA options, with `kernels` as the cache of compiled code. NaN if XLA fails."""
    with mock.patch.object(compiler, "CPU_OPTIONS", options), mock.patch("sweep.engine.compiling._ENTRIES", kernels):
        began = time.perf_counter()
        try:
            sweep.run(**keys, progress=False, figures=False)
        except jax.errors.JaxRuntimeError:
            return np.nan
        return time.perf_counter() - began


def ratios(keys, tried):
    """Return a row of the table: the seconds with our options, and each other variant's time relative to that.

    The first round compiles. The others are interleaved, and each variant's best time counts.
    """
    timers = [partial(seconds, keys, options, OrderedDict()) for options in tried.values()]
    best = np.min([[timer() for timer in timers] for _ in range(1 + REPEATS)][1:], axis=0)
    return [f"{best[0]:.2f} s", *("fails" if np.isnan(time) else f"{time / best[0]:.2f}" for time in best[1:])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(WORK)}")
    parser.add_argument("--only", choices=list(variants())[1:], help="undo just this choice")
    given = parser.parse_args()
    names = given.names or list(WORK)
    tried = {
        choice: options for choice, options in variants().items() if given.only in (None, choice) or choice == "Ours"
    }
    print(f"JAX {jax.__version__}, {platform.machine()}\n\n| Work | {' | '.join(tried)} |")
    for name in names:
        print(f"| {name} | {' | '.join(ratios(WORK[name], tried))} |", flush=True)


if __name__ == "__main__":
    main()
