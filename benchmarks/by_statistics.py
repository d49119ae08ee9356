"""ABC and the synthetic likelihood on Wood's (2010) Ricker map, with 50 simulated counts and his 13 statistics.

ABC is raced to the same accuracy, which is the `error` of a posterior against a long run of our own. A peer is stopped
as soon as its error is no more than our mean one. That favours it, since a user could not know when to stop.
"""

import sys
import time
import warnings
from functools import cache, partial

import numpy as np

import sweep
from examples import noisy_ricker

from .abc_coverage import FREE, TRUTH, comparison, fit, simulate
from .race import Race
from .scaling import peak_megabytes

COUNTS = simulate(1)
CUBIC = noisy_ricker.cubic_regression(COUNTS)
BOUNDS = {name: (free["low"], free["high"]) for name, free in FREE.items()}
REFERENCE = 10**7  # simulations
SIMULATIONS = 200_000
SEEDS = 5


def our_abc(simulations, seed=0):
    """Our posterior's draws, and their weights."""
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        draws = fit("abc", COUNTS, simulations=simulations, seed=seed)["draws"].transpose("draw", "parameter").values
    return draws, np.ones(len(draws))


@cache
def _reference():
    return our_abc(REFERENCE, seed=100)


def _quantiles(draws, weights):
    return np.quantile(draws, [0.025, 0.5, 0.975], axis=0, weights=weights, method="inverted_cdf")


def error(draws, weights):
    """The root mean square error of the three medians and six interval ends, in SDs of the reference posterior."""
    errors = (_quantiles(draws, weights) - _quantiles(*_reference())) / _reference()[0].std(0)
    return np.sqrt(np.mean(errors**2))


def _same_medians(a, b):
    """Whether two posteriors' medians are within half an SD of the wider one. It also prints the error of `b`."""
    print(f"(The next row has an error of {error(*b):.2f}.)")
    return (abs(_quantiles(*a) - _quantiles(*b))[1] < np.maximum(a[0].std(0), b[0].std(0)) / 2).all()


@cache
def _our_error():
    found = np.mean([error(*our_abc(SIMULATIONS, seed)) for seed in range(SEEDS)])
    print(f"(The error to reach is {found:.2f}. If a peer's is more, our lead is a lower bound.)", flush=True)
    return found


def _to_our_accuracy(abc, **keys):
    """Set up a peer's function `abc`, to stop when it is as accurate as ours."""
    allowed = _our_error()
    return abc(COUNTS, CUBIC, BOUNDS, lambda *posterior: error(*posterior) <= allowed, **keys)


def _abc_race(peers):
    work = f"All of `sweep.fit` by ABC, with {SIMULATIONS:,} simulations"
    return Race(work, partial(our_abc, SIMULATIONS), peers, _same_medians)


def abc_pypomp():
    from .peers import pomp_abc

    def set_up(regresses):
        return partial(_to_our_accuracy, pomp_abc.abc, seconds=15, regresses=regresses)

    return _abc_race(
        {
            "pypomp's `abc`, on the scaled statistics": (set_up(regresses=False), 10),
            "The same on regressions that we fit for it": (set_up(regresses=True), 10),
        }
    )


def abc_pyabc():
    from .peers import pyabc_ricker

    set_up = partial(_to_our_accuracy, pyabc_ricker.abc, seconds=60)
    return _abc_race({"pyABC over Numba, with learnt statistics": (set_up, 30)})


def synthetic(likelihoods=2000, simulations=500):
    """Race many estimates of the synthetic likelihood at the true values."""

    def in_numba():
        from .peers import wood_ricker

        sets = np.tile(list(TRUTH.values()), (likelihoods, 1))
        observed = wood_ricker.observed_statistics(COUNTS, CUBIC)
        return partial(wood_ricker.log_likelihoods, sets, CUBIC, observed, simulations)

    options = comparison(COUNTS) | {"start": 0, "likelihood": "synthetic", "simulations": simulations}
    keys = {"params": TRUTH | {"cubic": CUBIC}, "replicates": likelihoods, "observe": [{"log_likelihood": options}]}

    def ours():
        # About 1 replicate in 50 finds some statistic far from normal.
        with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
            return sweep.run(noisy_ricker.model, **keys, progress=False)["log_likelihood"].values

    peers = {"Numba, with a Generator for each thread": (in_numba, 4)}
    return Race(f"{likelihoods:,} synthetic likelihoods of {simulations} simulations", ours, peers)


def _whole_process(method, *simulations):
    """Make one fit in a fresh process. Returns what it prints, its seconds and its peak megabytes."""
    began = time.perf_counter()
    printed, peak = peak_megabytes([sys.executable, "-m", __name__, method, *map(str, simulations)])
    return printed, time.perf_counter() - began, peak


def synthetic_fit():
    """Time the whole of a default fit by `mcmc` and the synthetic likelihood, with its imports and compilation."""
    printed, seconds, peak = _whole_process("synthetic")
    verdict = "met" if seconds < 60 else "**missed**"
    print(f"\nA synthetic-likelihood fit takes {seconds:.1f} s and {peak:.0f} MB. Under 60 s: {verdict}.\n{printed}")


def abc_memory():
    """Measure the cost of a hundred times the simulations."""
    print("\n| ABC's simulations | Seconds | Peak MB |\n|---|---|---|")
    for simulations in (10**5, 10**7):
        _, seconds, peak = _whole_process("abc", simulations)
        print(f"| {simulations:,} | {seconds:.1f} | {peak:.0f} |", flush=True)


BY_STATISTICS_RACES = {f.__name__: f for f in (abc_pypomp, abc_pyabc, synthetic)}
BY_STATISTICS_CHECKS = {f.__name__: f for f in (synthetic_fit, abc_memory)}

if __name__ == "__main__":
    effort = {"simulations": int(sys.argv[2])} if sys.argv[2:] else {}
    print(fit(sys.argv[1], COUNTS, **effort)[["estimate", "lower", "upper"]].to_dataframe().round(2))
