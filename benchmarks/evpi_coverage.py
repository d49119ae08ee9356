"""How often the interval of `sweep.decide`'s EVPI covers the true value, in simulated sweeps.

Run it as `python -m benchmarks.evpi_coverage`.
"""

import json
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

import sweep
from sweep.store.variables import STATUSES

REPEATS = 400
POLICIES = np.linspace(-1, 1, 9)[:, None]


class Problem(NamedTuple):
    """A decision whose true payoffs are known."""

    payoffs: Callable[[np.ndarray], np.ndarray]  # of each alternative, for each value of a standard normal parameter
    noise: float | None  # the SD of a run; None if a run is a success or a failure
    replicates: int
    sets: int = 200
    scenarios: tuple[float, ...] = ()  # equally likely values of the parameter, in place of a sample


def _gamble(mean: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.stack([0 * x, mean + x])


PROBLEMS = {
    "normal loss, no noise": Problem(_gamble(0.5), 0, 1),
    "normal loss, at a tie": Problem(_gamble(0), 0, 1),
    "normal loss, rare regret": Problem(_gamble(2), 0, 1),
    "normal loss, noisy": Problem(_gamble(0.5), 2, 10),
    "normal loss, 2 replicates": Problem(_gamble(0.5), 1, 2),
    "nine policies": Problem(lambda x: -((POLICIES - x / 2) ** 2), 0.5, 10),
    "nine policies, risks": Problem(lambda x: 0.9 * np.exp(-((POLICIES - x / 2) ** 2)), None, 10),
    "pure noise": Problem(lambda x: 0 * POLICIES * x, 1, 10),
    "three scenarios": Problem(_gamble(0.5), 2, 30, scenarios=(-1, 0, 1)),
    "three scenarios, pure noise": Problem(lambda x: 0 * POLICIES * x, 1, 30, scenarios=(-1, 0, 1)),
}


def true_evpi(problem: Problem) -> float:
    payoffs = problem.payoffs(np.array(problem.scenarios or ndtri((np.arange(10**5) + 0.5) / 10**5)))
    return float(payoffs.max(0).mean() - payoffs.mean(1).max())


def simulate(problem: Problem, paired: list[str], over: str) -> xr.Dataset:
    """Make up many sweeps of the problem. Half of the noise's variance is in the draws that `paired` shares."""
    rng = np.random.default_rng(0)
    states = np.tile(problem.scenarios, (REPEATS, 1)) if problem.scenarios else rng.normal(size=(REPEATS, problem.sets))
    means = np.stack([problem.payoffs(x) for x in states])[..., None]
    dims = ("repeat", "policy", over, "replicate")
    shape = (*means.shape[:-1], problem.replicates)
    shared = rng.normal(size=[1 if dim in paired else size for dim, size in zip(dims, shape, strict=True)])
    noise = (shared + rng.normal(size=shape)) / np.sqrt(2)
    values = (ndtr(noise) < means).astype(float) if problem.noise is None else means + problem.noise * noise
    return xr.Dataset({"y": (dims, values)}, attrs={"request": json.dumps({"paired": paired})})


def summarise(ds: xr.Dataset) -> xr.Dataset:
    runs = ds.sizes["replicate"]
    mean = ds["y"].mean("replicate")
    status = xr.zeros_like(mean, int)
    counts = status + xr.DataArray([runs, 0, 0], {"status_label": list(STATUSES)})
    sem = ds["y"].std("replicate", ddof=1) / runs**0.5
    return xr.Dataset({"status": status, "status_count": counts, "y_mean": mean, "y_sem": sem}, attrs=ds.attrs)


def main() -> None:
    warnings.simplefilter("ignore", sweep.SweepWarning)
    print(f"{'problem':28} {'paired':16} {'kept':8} {'true':>6} {'mean':>6} {'low':>6} {'high':>6} coverage")
    for name, problem in PROBLEMS.items():
        over = "scenario" if problem.scenarios else "sample"
        truth = true_evpi(problem)
        is_noisy = problem.noise != 0
        for paired in [[], ["policy"], [over], ["policy", over]] if is_noisy else [[]]:
            runs = simulate(problem, paired, over)
            for kept, ds in ({"runs": runs, "summary": summarise(runs)} if is_noisy else {"runs": runs}).items():
                found = sweep.decide(ds, maximise="y", among="policy", over=over)
                coverage = ((found["evpi_low"] <= truth) & (truth <= found["evpi_high"])).mean()
                means = " ".join(f"{float(found[result].mean()):6.3f}" for result in ("evpi", "evpi_low", "evpi_high"))
                print(f"{name:28} {' '.join(paired):16} {kept:8} {truth:6.3f} {means} {float(coverage):8.1%}")


if __name__ == "__main__":
    main()
