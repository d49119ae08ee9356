"""Totals between censuses of variables that a model makes from the counts of its transitions."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sweep
from sweep.kernels.runtime.tracing.linearity import Degree, degrees_in

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

DAYS = np.arange(29)
SHARE = np.where(DAYS % 7 < 5, 0.8, 0.2)
DAILY = {"time": "day", "time_step": 1}
DEATHS = sweep.Model(
    init=lambda p, rng: {"N": 1e4},
    transitions={"death": sweep.Transition(lambda state, p, t: p.d * state["N"], {"N": -1}, count="dead")},
    params={"d": 0.03, "share": 0.5},
)
ALIVE = 1e4 * np.exp(-0.03 * DAYS)
DEAD = -np.diff(ALIVE, prepend=1e4)


def weekly(daily):
    totals = np.full(len(DAYS), np.nan)
    totals[7::7] = daily[1:].reshape(-1, 7).sum(1)
    return totals


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x, w: jnp.exp(w), Degree.constant),
        (lambda x, w: 1 + (x @ w - x[0]) / jnp.log(w).sum(), Degree.linear),
        (lambda x, w: jnp.where(w > 0, x / w, 0).mean(), Degree.linear),
        (lambda x, w: jnp.stack([x.sum(), x[w.argmax()]]).at[0].add(x[1]), Degree.linear),
        (lambda x, w: jax.lax.cond(w[0] > 0, lambda: x, lambda: w), Degree.linear),
        (lambda x, w: x[0] * x[1], Degree.nonlinear),
        (lambda x, w: w / x, Degree.nonlinear),
        (lambda x, w: jnp.where(x > 0, x, w), Degree.nonlinear),
        (lambda x, w: (w * x).astype(int), Degree.nonlinear),
        (lambda x, w: jnp.maximum(x, w), Degree.nonlinear),
    ],
)
def test_what_is_linear(function, degree):
    assert degrees_in(jax.make_jaxpr(function)(np.ones(2), np.ones(2)), [0]) == [degree]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_days_count_has_that_days_weight():
    def outputs(state, p):
        return {"reported": 5 + p.share * state["dead"], "per_1000": 1000 * state["dead"] / (state["N"] + 1e4)}

    totals = {"reported": 5 + weekly(SHARE * DEAD), "per_1000": weekly(1000 * DEAD / (ALIVE + 1e4))}
    table = {"day": DAYS, "share": SHARE} | totals
    keys = {"columns": {name: name for name in totals}, "inputs": {"share": "share"}, "free": {"d": 0.05}, "starts": 1}
    fit = sweep.fit(replace(DEATHS, outputs=outputs), table, **DAILY, **keys, method="trajectory", verify=True)
    assert fit["estimate"].item() == pytest.approx(0.03, rel=1e-4)
    assert_allclose(fit["fitted"].sel(time=14).squeeze(), [own[14] for own in totals.values()], rtol=1e-4)


ARRIVALS = sweep.Model(
    init=lambda p, rng: {"N": 0.0},
    transitions={"arrival": sweep.Transition(lambda state, p, t: p.a, {"N": 1}, count="new")},
    params={"a": 4.0, "share": 0.5},
)


def filtered(model, name, seen, observer, **keys):
    data = {"day": DAYS[: len(seen)], "y": seen, "share": SHARE[: len(seen)]}
    observer = DAILY | {"data": data, "columns": {name: "y"}, "inputs": {"share": "share"}} | observer
    return sweep.run(model, observe=[{"log_likelihood": observer}], **keys)["log_likelihood"]


SEEN = np.array([*[np.nan] * 7, 10, *[np.nan] * 6, 7])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("change", "name", "share"),
    [
        ({"outputs": lambda state, p: {"found": (p.share > 0.5) * state["new"]}}, "found", SHARE > 0.5),
        ({"step": lambda state, p, t, rng: {**state, "new": rng.binomial(state["new"], p.share)}}, "new", SHARE),
    ],
)
def test_the_filter_weighs_each_days_count(change, name, share):
    """Poisson arrivals that are thinned are Poisson."""
    observer = {"likelihood": "binomial", f"p_{name}": 0.5, "particles": 50}
    found = filtered(replace(ARRIVALS, **change), name, SEEN, observer, replicates=200, verify=name == "found")
    right = stats.poisson.logpmf([10, 7], 4 * share[:7].sum() / 2).sum()
    assert special.logsumexp(found) - np.log(200) == pytest.approx(right, abs=0.05)


def step(state, p, t, rng):
    return {
        "N": state["N"],
        "drawn": rng.binomial(state["new"], p.share),
        "lagged": state["drawn"],
        "queue": jnp.roll(state["queue"], 1).at[0].set(state["new"]),
        "so_far": state["so_far"] + state["new"],
    }


def outputs(state, p):
    new = state["new"]
    return state | {"late": state["queue"][-1], "root": jnp.sqrt(p.a * new), "floored": jnp.maximum(p.share * new, 1)}


REPORTS = replace(
    ARRIVALS,
    init=lambda p, rng: {"N": 0.0, "drawn": 0.0, "lagged": 0.0, "queue": jnp.zeros(3), "so_far": 0.0},
    step=step,
    outputs=outputs,
)


@pytest.mark.thorough
@pytest.mark.parametrize("by_filter", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_a_warning_names_what_may_not_be_added_up_as_is_meant(by_filter):
    columns = dict.fromkeys(["drawn", "late", "floored", "so_far", "root", "N"], "weekly") | {"lagged": "daily"}
    data = {"day": DAYS, "weekly": weekly(np.ones(len(DAYS))), "daily": np.ones(len(DAYS)), "share": SHARE}
    keys = DAILY | {"data": data, "columns": columns, "inputs": {"share": "share"}}
    with pytest.warns(sweep.SweepWarning) as caught:
        if by_filter:
            sweep.run(REPORTS, observe=[{"log_likelihood": keys | {"particles": 2}}])
        else:
            sweep.fit(REPORTS, **keys, free={"a": 1}, starts=1, method="trajectory")
    said = {str(own.message).split()[0]: str(own.message) for own in caught}
    assert said.keys() & columns.keys() == {"drawn", "late", "floored"}
    assert "`step` makes drawn from a count" in said["drawn"]
    assert "`step` makes queue from a count" in said["late"]
    assert "with share as at the census alone" in said["floored"]
