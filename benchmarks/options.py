"""What each of our options for XLA is worth on this CPU: python -m benchmarks.options [WORK ...]

Each figure is the time with one option changed, over the time with ours. So above 1, our choice is the faster.
"""

import platform
import sys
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

REPEATS = 3
_KERNEL = np.random.default_rng(0).uniform(size=(300, 300)).astype(np.float32) / 150
_projection = sweep.Model(
    init=lambda p, rng: {"n": jnp.ones(300)},
    step=lambda state, p, t, rng: {"n": p.x * _KERNEL @ state["n"] / (1 + state["n"].sum() / 300)},
    params={"x": 1.0},
)


def _arrays(model, cells, steps):
    return {"model": model, "grid": {"x": {"linspace": [0.5, 1.5, cells]}}, "steps": steps, "observe": ["final"]}


WORK = {
    "coexistence": {"experiment": "coexistence", "replicates": 150},
    "defence": {"experiment": "defence_frequency", "replicates": 100},
    "delay": {"experiment": "latin_hypercube", "sample": {"n": 256}},
    "species": _arrays(MODELS["species"][0], 2**14, 300),
    "lattice": _arrays(MODELS["lattice"][0], 512, 400),
    "300 classes": _arrays(_projection, 1024, 100),
    "chain": _arrays(MODELS["chain"][0], 2**14, 200),
}


def variants():
    """Our options, and the same with each in turn put back to XLA's default."""
    ours = dict(compiler.CPU_OPTIONS)
    skipped = ours.get("xla_disable_hlo_passes", "").split(",")
    found = {"ours": ours}
    for name in skipped:
        others = ",".join(other for other in skipped if other != name)
        found[f"with {name}"] = ours | {"xla_disable_hlo_passes": others}
    for name in sorted(ours.keys() - {"xla_disable_hlo_passes"}):
        found[f"default {name}"] = {key: value for key, value in ours.items() if key != name}
    found["with region analysis, which is unsafe"] = ours | {"xla_cpu_copy_insertion_use_region_analysis": True}
    return found


def seconds(keys, options, kernels):
    with mock.patch.object(compiler, "CPU_OPTIONS", options), mock.patch("sweep.engine.compiling._ENTRIES", kernels):
        began = time.perf_counter()
        try:
            sweep.run(**keys, progress=False, figures=False)
        except jax.errors.JaxRuntimeError:
            return np.nan
        return time.perf_counter() - began


def ratios(keys):
    """The first round compiles. The others are interleaved, and each variant gets its best."""
    timers = [partial(seconds, keys, options, OrderedDict()) for options in variants().values()]
    best = np.min([[timer() for timer in timers] for _ in range(1 + REPEATS)][1:], axis=0)
    return [f"{best[0]:.2f} s", *("fails" if np.isnan(time) else f"{time / best[0]:.2f}" for time in best[1:])]


def main():
    names = sys.argv[1:] or list(WORK)
    print(f"JAX {jax.__version__}, {platform.machine()}\n\n| Work | {' | '.join(variants())} |")
    for name in names:
        print(f"| {name} | {' | '.join(ratios(WORK[name]))} |", flush=True)


if __name__ == "__main__":
    main()
