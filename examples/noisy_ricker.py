"""Wood's (2010) chaotic Ricker map with Poisson counts, and the 13 statistics by which he fits it."""

import jax.numpy as jnp
import numpy as np

import sweep

CENSUSES = 50


def step(state, p, t, rng):
    log_N = state["log_N"] + p.log_r - jnp.exp(state["log_N"]) + p.sigma * rng.normal()
    return {"log_N": log_N, "count": rng.poisson(p.phi * jnp.exp(log_N))}


def autocovariances(run):
    """At the lags 0 to 5."""
    deviations = run["count"] - run["count"].mean()
    return jnp.stack([(deviations[lag:] * deviations[: len(deviations) - lag]).mean() for lag in range(6)])


def autoregression(run):
    """The coefficients of a count's 0.3th power, regressed on the one before and its square."""
    powers = sweep.power(run["count"], 0.3)
    powers -= powers.mean()
    before, after = powers[:-1], powers[1:]
    terms = jnp.stack([before, before**2])
    return jnp.linalg.solve(terms @ terms.T, terms @ after)


def ordered_changes(run, p):
    """The coefficients of the sorted changes in the counts, regressed on a cubic in those that were observed."""
    changes = jnp.sort(jnp.diff(run["count"]))
    return p.cubic @ (changes - changes.mean())


def cubic_regression(counts):
    """The value of the parameter `cubic` for some observed counts: the matrix that gives the three coefficients."""
    changes = np.sort(np.diff(counts))
    changes = (changes - changes.mean()) / changes.std()
    return np.linalg.pinv(np.column_stack([changes, changes**2, changes**3]))


model = sweep.Model(
    init=lambda p, rng: {"log_N": 0.0, "count": 0.0},
    step=step,
    statistics={
        "average": lambda run: run["count"].mean(),
        "zeros": lambda run: (run["count"] == 0).sum(),
        "autocovariances": autocovariances,
        "autoregression": autoregression,
        "ordered_changes": ordered_changes,
    },
    params={
        "log_r": sweep.Param(3.8, doc="log of the growth factor"),
        "sigma": sweep.Param(0.3, low=0, doc="SD of the noise in log growth"),
        "phi": sweep.Param(10.0, above=0, doc="mean count for each unit of density"),
        "cubic": sweep.Param(np.zeros((3, CENSUSES - 1)), doc="see cubic_regression"),
    },
    steps=CENSUSES,
)
