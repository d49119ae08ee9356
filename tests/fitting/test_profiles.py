"""Profiles along a ridge that bends: y = 100 / (1 + c x)^b tends to an exponential as c falls and b rises."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sweep

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::sweep.SweepWarning")]

CROWDING = sweep.Model(
    outputs=lambda state, p: {"y": 100 / (1 + p.c * p.x) ** p.b},
    params={"x": 0.0, "c": sweep.Param(0.03, low=0), "b": sweep.Param(1.0, low=0)},
)
X = np.repeat(np.linspace(5, 40, 8), 3)
KEYS = {"inputs": {"x": "x"}, "columns": {"y": "y"}, "free": {"c": 0.03, "b": 1.0}}
DROP = stats.chi2.ppf(0.95, 1) / 2


def counts(seed, c, b):
    return np.random.default_rng(seed).poisson(100 / (1 + c * X) ** b)


def best_at(y, c):
    """The greatest log-likelihood at this c. The product c b stays moderate all along the ridge."""

    def loss(product):
        return -stats.poisson.logpmf(y, 100 * np.exp(-product * np.log1p(c * X) / c)).sum()

    return -optimize.minimize_scalar(loss, bounds=(1e-3, 1), method="bounded", options={"xatol": 1e-10}).fun


@pytest.mark.parametrize("seed", range(8))
def test_each_end_is_where_scipy_puts_it_or_is_open(seed):
    y = counts(seed, c=0.006, b=5)
    fit = sweep.fit(CROWDING, pd.DataFrame({"x": X, "y": y}), method="mle", **KEYS)
    c = fit.sel(parameter="c")
    level = float(fit["log_likelihood"]) - DROP
    assert best_at(y, float(c["upper"])) == pytest.approx(level, abs=0.01)
    if best_at(y, 1e-12) > level:  # an exponential fits too
        assert (c["lower"], fit["upper"].sel(parameter="b")) == (0, np.inf)
    else:
        assert best_at(y, float(c["lower"])) == pytest.approx(level, abs=0.01)


def test_a_robust_interval_is_open_where_an_exponential_fits_as_well():
    y = 100 * np.exp(-0.03 * X) + np.tile([-4, 0, 4], 8) + 0.002 * (X - 22) ** 2
    fit = sweep.fit(CROWDING, pd.DataFrame({"x": X, "y": y}), method="curve", interval="robust", **KEYS)
    assert not fit["at_bound"].any()
    assert (fit["lower"].sel(parameter="c"), fit["upper"].sel(parameter="b")) == (0, np.inf)
    assert "Not identifiable from these data: b" in fit.attrs["problems"]
