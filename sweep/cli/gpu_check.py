"""Checking a GPU against the CPU, on every built-in model."""

import json
import time
import warnings
from typing import Any

import numpy as np
import xarray as xr

from sweep.engine.devices import find_devices
from sweep.runner import run

# Stable settings, where rounding cannot grow into a different trajectory.
CHECKS: dict[str, dict[str, Any]] = {
    "learning_parasitoid": {"params": {"noise": 0.05}, "grid": {"gamma": {"linspace": [0.7, 1, 2**17]}}},
    "contest_competition": {"grid": {"a": {"linspace": [0.01, 0.03, 2**17]}}, "steps": 500},
    "coevolution": {"grid": {"G_n": {"linspace": [0.005, 0.01, 2**15]}}, "steps": 1000},
    "defence_polymorphism": {"grid": {"f0": {"linspace": [0.3, 0.7, 2**12]}}, "steps": 5},
    "development_delay": {"params": {"P0": 0}, "grid": {"B0": {"linspace": [50, 80, 2**11]}}, "steps": 240},
}


def disagreement(a: xr.Dataset, b: xr.Dataset) -> float:
    """The share of runs that differ in status, or in a result by more than 1% of that result's typical size.

    Devices round differently, and now and then that tips a count to its neighbour.
    """
    differs = a["status"] != b["status"]
    for name in a.data_vars:
        close = np.isclose(a[name], b[name], rtol=0, atol=0.01 * float(abs(a[name]).mean()) + 1e-12, equal_nan=True)
        differs = differs | ~close
    return float(differs.mean())


def check(device: str = "gpu", shrink: int = 1) -> bool:
    """Print each model's speed on both devices, and whether they agree."""
    print(
        f"{find_devices(device, None).label} against {find_devices('cpu', None).label}, in million run-steps a second"
    )
    print(f"{'model':24}{'cpu':>10}{device:>10}  runs that differ")
    agreed = True
    for model, keys in CHECKS.items():
        ((axis, spec),) = keys["grid"].items()
        low, high, count = spec["linspace"]
        keys = {**keys, "grid": {axis: {"linspace": [low, high, max(count // shrink, 2)]}}}
        results, rates = [], []
        for kind in ("cpu", device):
            for _ in range(2):  # the first time compiles
                began = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    ds = run(model, **keys, observe=["final"], device=kind, progress=False)
            rates.append(
                ds.attrs["runs"] * json.loads(ds.attrs["request"])["steps"] / (time.perf_counter() - began) / 1e6
            )
            results.append(ds)
        share = disagreement(*results)
        agreed &= share <= 0.01
        print(
            f"{model:24}{rates[0]:10.3g}{rates[1]:10.3g}  {share:.2%}: {'agrees' if share <= 0.01 else 'DIFFERS'}",
            flush=True,
        )
    return agreed
