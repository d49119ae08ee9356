"""Checking a GPU against the CPU, the reference implementation and itself, on every kind of model."""

import json
import platform
import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from sweep.engine.devices import find_devices
from sweep.kernels.draws import Rng
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Params, State, Transition
from sweep.request.types.options import Device
from sweep.runner import prepare, run
from sweep.store.format import library_versions
from sweep.verification.sweeps import compare_with_reference

_AGREES = "agrees"
_MAX_DIFFERING_FRACTION = 0.01  # of the runs, or of the cells of a summary


def _stages_step(state: State, p: Params, t: jax.Array, rng: Rng) -> State:
    """Step a stage-structured matrix model with density dependence and environmental noise."""
    crowding = p.r * (1 - state["n"].sum() / 100)
    return {"n": p.A @ state["n"] * jnp.exp(crowding + 0.02 * rng.normal(6))}


def _predation_rates(state: State, p: Params, t: jax.Array) -> State:
    """Return the rates of a Lotka-Volterra predator and its logistic prey."""
    prey = state["N"]
    predators = state["P"]
    return {"N": prey * (1 - prey / p.K - predators), "P": predators * (prey - 0.5)}


def _dispersal_step(state: State, p: Params, t: jax.Array, rng: Rng) -> State:
    """Step a model in which each of 100 patches sends migrants to one of the first five, chosen at random.

    Many patches add to one, in an order that a GPU is free to choose unless it is told otherwise.
    """
    staying = state["n"] / 2 + 1
    destinations = rng.choice(5, size=100)
    return {"n": staying.at[destinations].add(p.r * state["n"] / 99)}


_STAGES = Model(
    init=lambda p, rng: {"n": jnp.ones(6)},
    step=_stages_step,
    outputs=lambda state, p: {"total": state["n"].sum(), "young": state["n"][0]},
    params={"A": 0.5 * np.eye(6) + 0.5 * np.roll(np.eye(6), 1, 0), "r": 0.5},
)
_WALK = Model(
    init=lambda p, rng: {"x": 0.0},
    step=lambda state, p, t, rng: {"x": state["x"] + p.r * p.rain * rng.uniform()},
    events={"arrival": lambda state, p, t: state["x"] > 200},
    params={"r": 1.0, "rain": 1.0},
)
_PREDATION = Model(init=lambda p, rng: {"N": 1.0, "P": 0.5}, rates=_predation_rates, params={"K": 2.0})
_DISPERSAL = Model(
    init=lambda p, rng: {"n": jnp.ones(100)},
    step=_dispersal_step,
    outputs=lambda state, p: {"total": state["n"].sum()},
    params={"r": 0.5},
)
_ARRIVALS = Model(
    init=lambda p, rng: {"N": 0.0},
    transitions={
        "arrival": Transition(lambda state, p, t: p.r, {"N": 1}),
        "death": Transition(lambda state, p, t: state["N"], {"N": -1}),
    },
    params={"r": 10.0},
)
_HUTCHINSON = Model(
    init=lambda p, rng: {"N": 0.5},
    delays={"lag": lambda p: p.tau},
    rates=lambda state, p, t, past: {"N": state["N"] * (1 - past["lag"]["N"])},
    params={"tau": 1.0},
)
_RAIN = {"rain": {"series": [3, 0, 7, 1], "resample": True}}
_SUMMARY = {"replicates": 4096, "summary": True}
_PARTICLES = 2000
_COUNTS = {"t": list(range(1, 21)), "y": [t // 2 for t in range(1, 21)]}
_FILTER = [{"log_likelihood": {"data": _COUNTS, "time": "t", "columns": {"x": "y"}, "particles": _PARTICLES}}]


def _linspace_request(name: str, low: float, high: float, count: int, **keys: object) -> dict[str, Any]:
    """Return the keys of a sweep over `count` evenly spaced values of one parameter. By default it observes `final`."""
    return {"grid": {name: {"linspace": [low, high, count]}}, "observe": ["final"], **keys}


# Stable settings, where rounding cannot grow into a different trajectory. With no `model`, the label names one.
CHECKS = {
    "learning_parasitoid": _linspace_request("gamma", 0.7, 1, 2**17, params={"noise": 0.05}),
    "contest_competition": _linspace_request("a", 0.01, 0.03, 2**17, steps=500),
    "coevolution": _linspace_request("G_n", 0.005, 0.01, 2**15, steps=1000),
    "defence_polymorphism": _linspace_request("f0", 0.3, 0.7, 2**12, steps=5),
    "development_delay": _linspace_request("B0", 50, 80, 2**11, params={"P0": 0}, steps=240),
    "a matrix of stages": _linspace_request("r", 0.1, 1, 2**17, model=_STAGES, steps=500),
    "random dispersal": _linspace_request("r", 0.1, 1, 2**13, model=_DISPERSAL, steps=100),
    "a resampled series": _linspace_request("r", 0.5, 1, 2**18, model=_WALK, params=_RAIN, steps=500),
    "runs that stop early": _linspace_request("r", 0.5, 9, 2**19, model=_WALK, steps=1000, observe=["arrival"]),
    "a summary": _linspace_request("r", 0.5, 1, 2**6, model=_WALK, steps=200, observe=["trajectory"], **_SUMMARY),
    "an ODE": _linspace_request("K", 1, 3, 2**17, model=_PREDATION, steps=50),
    "a stiff ODE": _linspace_request("K", 1, 3, 2**14, model=_PREDATION, steps=50, solver={"stiff": True}),
    "exact transitions": _linspace_request("r", 5, 50, 2**17, model=_ARRIVALS, steps=20),
    "a delay": _linspace_request("tau", 0.1, 1.5, 2**14, model=_HUTCHINSON, steps=20),
    "a particle filter": _linspace_request("r", 0.8, 1.2, 2**11, model=_WALK, observe=_FILTER),
}


def differing_fraction(a: xr.Dataset, b: xr.Dataset) -> float:
    """Return the fraction of runs or cells that differ in status, or in a variable by over 1% of its mean magnitude.

    Devices round differently, and now and then that tips a count to its neighbour.
    """
    differs = a["status"] != b["status"]
    for name in a.data_vars:
        typical = float(abs(a[name]).mean())
        close = np.isclose(a[name], b[name], rtol=0, atol=0.01 * typical + 1e-12, equal_nan=True)
        trailing_axes = tuple(range(differs.ndim, close.ndim))  # such as time
        differs = differs | ~close.all(trailing_axes)
    return float(differs.mean())


class _TimedResult(NamedTuple):
    """A sweep's result on one device, with the timings of two calls and whether they agreed."""

    result: xr.Dataset
    first_call: float  # seconds, including compilation
    speed: float  # of the second call, in million run-steps a second
    repeats: bool  # whether the two calls gave the same bits


def _timed_run(keys: dict[str, Any], device: Device) -> tuple[xr.Dataset, float]:
    """Run a sweep on a device with warnings silenced, and return its result and the seconds that it took."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        ds = run(**keys, device=device, progress=False)
    return ds, time.perf_counter() - began


def _run_twice(keys: dict[str, Any], device: Device) -> _TimedResult:
    """Run a sweep twice on a device, to time it with and without compilation and to see that it repeats."""
    first, first_seconds = _timed_run(keys, device)
    second, seconds = _timed_run(keys, device)
    steps = json.loads(second.attrs["request"])["steps"] or len(_COUNTS["t"]) * _PARTICLES
    repeats = all(first[name].values.tobytes() == second[name].values.tobytes() for name in first.data_vars)
    return _TimedResult(second, first_seconds, second.attrs["runs"] * steps / seconds / 1e6, repeats)


def _check_row(keys: dict[str, Any], device: Device) -> list[str]:
    """Run one check on the CPU and on `device`, and return its row of the table.

    The device must also repeat its own result, and agree with the reference implementation. The row has the two speeds,
    the seconds of the device's first call, the percentage that differs, and the verdict.
    """
    try:
        cpu, other = (_run_twice(keys, kind) for kind in ("cpu", device))
        plan, _ = prepare({}, keys)
        compare_with_reference(plan, find_devices(device, 1))
    except (SweepError, RuntimeError) as error:  # the other rows are still worth having
        return ["", "", "", "", f"FAILS: {' '.join(str(error).split())[:300]}"]
    fraction = differing_fraction(cpu.result, other.result)
    verdict = _AGREES
    if not other.repeats:
        verdict = "DOES NOT REPEAT"
    if fraction > _MAX_DIFFERING_FRACTION:
        verdict = "DIFFERS"
    return [f"{cpu.speed:.3g}", f"{other.speed:.3g}", f"{other.first_call:.1f}", f"{fraction:.2%}", verdict]


def check(device: Device = "gpu", shrink: int = 1) -> bool:
    """Run every check on `device` and the CPU, print a Markdown table of them, and return whether all agreed.

    The number of cells in each sweep is divided by `shrink`.
    """

    def show(label: str, *cells: str) -> None:
        print("|", " | ".join([label.ljust(20), *(cell.ljust(9) for cell in cells)]), "|", flush=True)

    print(f"{find_devices(device, None).label} against {find_devices('cpu', None).label}, on {platform.platform()}")
    print(
        ", ".join(
            f"{name} {number}" for name, number in {"Python": platform.python_version(), **library_versions()}.items()
        )
    )
    print("Speeds are in million run-steps a second. The first call includes compilation.\n")
    show("Check", "cpu", device, "First (s)", "Differing", "Verdict")
    show("-" * 20, *["-" * 9] * 5)
    agreed = True
    for label, keys in CHECKS.items():
        ((axis, spec),) = keys["grid"].items()
        low, high, count = spec["linspace"]
        grid = {axis: {"linspace": [low, high, max(count // shrink, 2)]}}
        cells = _check_row({"model": label, **keys, "grid": grid}, device)
        show(label, *cells)
        agreed &= cells[-1] == _AGREES
    return agreed
