"""Checking a GPU against the CPU, on every built-in model and each kind of users' model."""

import json
import platform
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from sweep.engine.devices import find_devices
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.runner import run
from sweep.store.format import versions

_STAGES = Model(
    init=lambda p, rng: {"n": jnp.ones(6)},
    step=lambda s, p, t, rng: {"n": p.A @ s["n"] * jnp.exp(p.r * (1 - s["n"].sum() / 100) + 0.02 * rng.normal(6))},
    outputs=lambda s, p: {"total": s["n"].sum(), "young": s["n"][0]},
    params={"A": 0.5 * np.eye(6) + 0.5 * np.roll(np.eye(6), 1, 0), "r": 0.5},
)
_WALK = Model(
    init=lambda p, rng: {"x": 0.0},
    step=lambda s, p, t, rng: {"x": s["x"] + p.r * p.rain * rng.uniform()},
    events={"arrival": lambda s, p, t: s["x"] > 200},
    params={"r": 1.0, "rain": 1.0},
)
_PREDATION = Model(
    init=lambda p, rng: {"N": 1.0, "P": 0.5},
    rates=lambda s, p, t: {"N": s["N"] * (1 - s["N"] / p.K - s["P"]), "P": s["P"] * (s["N"] - 0.5)},
    params={"K": 2.0},
)
_RAIN = {"rain": {"series": [3, 0, 7, 1], "resample": True}}
_PARTICLES = 2000
_COUNTS = {"t": list(range(1, 21)), "y": [t // 2 for t in range(1, 21)]}
_FILTER = [{"log_likelihood": {"data": _COUNTS, "time": "t", "columns": {"x": "y"}, "particles": _PARTICLES}}]


def _over(name: str, low: float, high: float, count: int, **keys: Any) -> dict[str, Any]:
    return {"grid": {name: {"linspace": [low, high, count]}}, "observe": ["final"], **keys}


# Stable settings, where rounding cannot grow into a different trajectory. With no `model`, the label is its name.
CHECKS = {
    "learning_parasitoid": _over("gamma", 0.7, 1, 2**17, params={"noise": 0.05}),
    "contest_competition": _over("a", 0.01, 0.03, 2**17, steps=500),
    "coevolution": _over("G_n", 0.005, 0.01, 2**15, steps=1000),
    "defence_polymorphism": _over("f0", 0.3, 0.7, 2**12, steps=5),
    "development_delay": _over("B0", 50, 80, 2**11, params={"P0": 0}, steps=240),
    "a matrix of stages": _over("r", 0.1, 1, 2**17, model=_STAGES, steps=500),
    "a resampled series": _over("r", 0.5, 1, 2**18, model=_WALK, params=_RAIN, steps=500),
    "runs that retire": _over("r", 0.5, 9, 2**19, model=_WALK, steps=1000, observe=["arrival"]),
    "an ODE": _over("K", 1, 3, 2**17, model=_PREDATION, steps=50),
    "a stiff ODE": _over("K", 1, 3, 2**14, model=_PREDATION, steps=50, solver={"stiff": True}),
    "a particle filter": _over("r", 0.8, 1.2, 2**11, model=_WALK, observe=_FILTER),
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


def _timed(keys: dict[str, Any], device: str) -> tuple[xr.Dataset, float, float]:
    """A result, the seconds of the call that compiles, and the million run-steps a second of the next."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            ds = run(**keys, device=device, progress=False)
        seconds.append(time.perf_counter() - began)
    steps = json.loads(ds.attrs["request"])["steps"] or len(_COUNTS["t"]) * _PARTICLES
    return ds, seconds[0], ds.attrs["runs"] * steps / seconds[1] / 1e6


def _row(keys: dict[str, Any], device: str) -> tuple[list[str], bool]:
    try:
        (expected, _, slow), (found, first, quick) = (_timed(keys, each) for each in ("cpu", device))
    except (SweepError, RuntimeError) as error:  # the other rows are still worth having
        return ["", "", "", "", f"FAILS: {' '.join(str(error).split())[:200]}"], False
    share = disagreement(expected, found)
    agrees = share <= 0.01
    return [f"{slow:.3g}", f"{quick:.3g}", f"{first:.1f}", f"{share:.2%}", "agrees" if agrees else "DIFFERS"], agrees


def check(device: str = "gpu", shrink: int = 1) -> bool:
    """Print a Markdown table of each check's speed on both devices, and whether they agree."""

    def show(label: str, *cells: str) -> None:
        print("|", " | ".join([label.ljust(20), *(cell.ljust(9) for cell in cells)]), "|", flush=True)

    print(f"{find_devices(device, None).label} against {find_devices('cpu', None).label}, on {platform.platform()}")
    print(", ".join(f"{name} {number}" for name, number in {"Python": platform.python_version(), **versions()}.items()))
    print("Speeds are in million run-steps a second. The first call includes compilation.\n")
    show("Check", "cpu", device, "First (s)", "Differing", "Verdict")
    show("-" * 20, *["-" * 9] * 5)
    agreed = True
    for label, keys in CHECKS.items():
        ((axis, spec),) = keys["grid"].items()
        low, high, count = spec["linspace"]
        grid = {axis: {"linspace": [low, high, max(count // shrink, 2)]}}
        cells, agrees = _row({"model": label, **keys, "grid": grid}, device)
        show(label, *cells)
        agreed &= agrees
    return agreed
