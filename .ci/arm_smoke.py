"""The sweeps of `.ci/arm`. `save` stores their results, and `compare`, on another processor, runs them again."""

import platform
import sys

import jax
import numpy as np

import sweep
from benchmarks.race import same_distribution
from sweep.cli import gpu_check

STABLE_CHECKS = ["learning_parasitoid", "a matrix of stages", "a resampled series", "an ODE", "exact transitions"]
CELLS = 256
CHAOTIC = {"experiment": "coexistence", "replicates": 20, "grid": {"bean": ["azuki"], "m": [0.8]}}


def stable_request(label):
    """Return one of `check-gpu`'s requests, with fewer cells. Rounding cannot grow in these."""
    keys = gpu_check.CHECKS[label]
    ((axis, spec),) = keys["grid"].items()
    low, high, _ = spec["linspace"]
    return {"model": label, **keys, "grid": {axis: np.linspace(low, high, CELLS)}}


def agree(label, a, b):
    """Whether two results agree: run by run if the sweep is stable, and in distribution if it is chaotic."""
    if label in STABLE_CHECKS:
        return gpu_check.differing_fraction(a, b) <= 0.01
    return same_distribution(a["coexistence_time"].values, b["coexistence_time"].values)


def compare(label, here, saved):
    """Print how far two results differ, and return whether they agree."""
    names = [name for name in saved.data_vars if name != "status"]
    identical = min(float((here[name] == saved[name]).mean()) for name in names)
    differing = gpu_check.differing_fraction(saved, here)
    agrees = agree(label, saved, here)
    print(f"{label}: {identical:.1%} identical, {differing:.2%} differ by 1%: {'agrees' if agrees else 'DIFFERS'}")
    return agrees


def main(action):
    print(f"{action}: {platform.machine()}, Python {platform.python_version()}, JAX {jax.__version__}", flush=True)
    requests = {label: stable_request(label) for label in STABLE_CHECKS} | {"coexistence": CHAOTIC}
    agreed = True
    for label, keys in requests.items():
        result = sweep.run(**keys, output=f"{action}/{label}.zarr", progress=False, figures=False)
        if action == "compare":
            agreed &= compare(label, result, sweep.open(f"save/{label}.zarr"))
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
