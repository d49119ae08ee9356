"""Fits in very large and very small units, from a start of 0; and the degrees of freedom of robust intervals."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sweep
from sweep.fitting.methods.gradient.robust import bell_mccaffrey_freedom

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

X = np.linspace(0.2, 4, 12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "how",
    [
        {"method": "curve", "interval": "robust"},
        pytest.param({"method": "mle", "likelihood": "normal"}, marks=pytest.mark.exhaustive),
    ],
    ids=["squares", "likelihood"],
)
def test_estimates_and_intervals_follow_the_units(how):
    def in_units(of_x, of_y):
        model = sweep.Model(
            outputs=lambda state, p: {"y": p.a * jnp.exp(-p.decay * p.x) + p.trend * p.x},
            params={"a": 1.0, "decay": sweep.Param(0.0, low=0), "trend": 0.0, "x": 0.0},
        )
        table = {"x": X * of_x, "y": (5 * np.exp(-0.9 * X) + 0.4 * X + 0.03 * np.cos(7 * X)) * of_y}
        free = {"a": 3 * of_y, "decay": 0, "trend": 0}
        fit = sweep.fit(model, table, columns={"y": "y"}, inputs={"x": "x"}, free=free, starts=4, **how)
        units = np.array([of_y, 1 / of_x, of_y / of_x, of_y])[: fit.sizes["parameter"]]
        return fit[["estimate", "lower", "upper"]].to_dataarray().values / units

    usual = in_units(1, 1)
    assert_allclose(usual[0, :3], [5, 0.9, 0.4], rtol=0.03)
    for of_x, of_y in [(1e9, 1e-9), (1e-9, 1e9), (1e9, 1e9), (1e-9, 1e-9)]:
        assert_allclose(in_units(of_x, of_y), usual, rtol=1e-3)


@pytest.mark.exhaustive
def test_the_best_start_wins_in_a_tiny_unit():
    """The first start lies by a minimum that is only local."""
    model = sweep.Model(outputs=lambda state, p: {"y": 1e-12 * (1 + jnp.sin(p.w * p.x))}, params={"w": 1.0, "x": 0.0})
    table = {"x": X, "y": 1e-12 * (1 + np.sin(2 * X))}
    fit = sweep.fit(model, table, columns={"y": "y"}, inputs={"x": "x"}, free={"w": 5})
    assert fit["estimate"].item() == pytest.approx(2)


@pytest.mark.exhaustive
def test_a_filter_starts_from_zero_in_a_tiny_unit():
    model = sweep.Model(
        init=lambda p, rng: {"N": 100.0},
        step=lambda state, p, t, rng: {"N": state["N"] * jnp.exp(-1e9 * p.h + 0.01 * rng.normal())},
        params={"h": 0.0},
    )
    table = {"t": np.arange(1, 13), "N": np.round(100 * np.exp(-0.1 * np.arange(1, 13)))}
    effort = {"starts": 2, "particles": 50, "draws": 100}
    fit = sweep.fit(
        model, table, time="t", columns={"N": "N"}, method="mle", prediction="filter", free={"h": 0}, **effort
    )
    assert fit["estimate"].item() == pytest.approx(1e-10, rel=0.05)


@pytest.mark.thorough
def test_the_robust_interval_for_two_unequal_groups():
    """HC2 is then Welch's variance, and the degrees of freedom are his for groups of one variance."""
    rng = np.random.default_rng(0)
    small = rng.normal(12, 2, 3)
    large = rng.normal(10, 1, 27)
    model = sweep.Model(outputs=lambda state, p: {"y": p.a + p.b * p.x}, params={"a": 1.0, "b": 1.0, "x": 0.0})
    table = {"x": np.repeat([1, 0], [3, 27]), "y": np.append(small, large)}
    fit = sweep.fit(model, table, columns={"y": "y"}, inputs={"x": "x"}, free={"a": 9, "b": 1}, interval="robust")
    freedom = (1 / 3 + 1 / 27) ** 2 / ((1 / 3) ** 2 / 2 + (1 / 27) ** 2 / 26)
    half_width = stats.t.isf(0.025, freedom) * np.sqrt(small.var(ddof=1) / 3 + large.var(ddof=1) / 27)
    ends = fit[["lower", "upper"]].sel(parameter="b").to_dataarray()
    assert_allclose(ends, small.mean() - large.mean() + np.array([-1, 1]) * half_width, rtol=1e-3)


@pytest.mark.parametrize(("censuses", "variables"), [(9, 1), (20, 3), (600, 1)])
def test_the_degrees_of_freedom_are_those_of_the_whole_matrices(censuses, variables):
    rng = np.random.default_rng(censuses)
    design = rng.lognormal(size=(censuses * variables, 4))
    weights = np.linalg.pinv(design).T
    residual_maker = np.eye(len(design)) - design @ weights.T
    weights = weights / np.sqrt(np.diag(residual_maker))[:, None]
    by_census = np.repeat(np.eye(censuses), variables, axis=0)
    right = []
    for own in weights.T:
        terms = residual_maker @ (own[:, None] * by_census)
        eigenvalues = np.linalg.eigvalsh(terms.T @ terms)
        right.append(eigenvalues.sum() ** 2 / (eigenvalues**2).sum())
    shape = (censuses, variables, 4)
    found = bell_mccaffrey_freedom(np.linalg.qr(design).Q.reshape(shape), weights.reshape(shape))
    assert_allclose(found, right, rtol=1e-9 if censuses < 200 else 1e-3)
