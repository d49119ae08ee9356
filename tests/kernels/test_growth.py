"""`growth`, against eigendecompositions, closed forms and Tuljapurkar's formula."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sweep

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
OF_THE_RATE = {"of": "growth_rate"}


def projection(matrix, **keys):
    return sweep.Model(
        init=lambda p, rng: {"n": jnp.ones(len(matrix))},
        step=lambda state, p, t, rng: {"n": p.A @ state["n"]},
        params={"A": sweep.Param(np.asarray(matrix, float), low=0)},
        **keys,
    )


def eigen(matrix):
    """λ, the stable structure, the reproductive values and the damping ratio."""
    values, vectors = np.linalg.eig(matrix)
    first, second = np.argsort(-abs(values))[:2]
    right = vectors[:, first].real
    left = np.linalg.inv(vectors)[first].real
    return values[first].real, right / right.sum(), left / left[0], abs(values[first] / values[second])


def assert_is_that_of(matrix, ds, rtol):
    factor, right, left, damping = eigen(matrix)
    assert_allclose(np.exp(ds["growth_rate"]), factor, rtol=rtol)
    assert_allclose(ds["n_stable"], right, rtol=10 * rtol, atol=1e-12)
    assert_allclose(ds["n_reproductive_value"], left, rtol=10 * rtol)
    assert_allclose(ds["damping_ratio"], damping, rtol=20 * rtol)


def test_the_loggerhead_turtle(public_data):
    table = pd.read_csv(public_data / "loggerhead" / "A.csv", index_col=0)
    model = projection(table, coords={"stage": table.index}, dims={"n": ["stage"], "A": ["stage", "stage"]})
    ds = sweep.run(model, observe=["growth"], derivatives=OF_THE_RATE, steps=10**9)
    assert float(np.exp(ds["growth_rate"])) == pytest.approx(0.945, abs=5e-4)
    assert_is_that_of(table.values, ds, 2e-6)
    factor, right, left, _ = eigen(table.values)
    sensitivities = np.outer(left, right) / (left @ right)
    assert_allclose(ds["growth_rate_sensitivity"], sensitivities.ravel(), rtol=1e-4)
    assert_allclose(ds["growth_rate_elasticity"], (table.values * sensitivities / factor).ravel(), rtol=1e-4)
    # The paper's conclusion is that it is survival that matters, and not eggs.
    assert ds["growth_rate_elasticity"].idxmax() == "A[mature,mature]"


@pytest.mark.thorough
@pytest.mark.exhaustive
def test_random_matrices_whose_elements_differ_by_powers_of_ten():
    rng = np.random.default_rng(1)
    scales = 10 ** rng.uniform(-3, 3, (40, 4, 1))
    matrices = (
        rng.uniform(0, 1, (40, 4, 4)) ** 3 * scales / scales.transpose(0, 2, 1) * rng.uniform(0.01, 30, (40, 1, 1))
    )
    cases = {f"m{number}": {"A": matrix} for number, matrix in enumerate(matrices)}
    ds = sweep.run(projection(matrices[0]), grid={"case": {"cases": cases}}, observe=["growth"], verify=True)
    for number, matrix in enumerate(matrices):
        assert_is_that_of(matrix, ds.isel(case=number), 1e-5)


def integral_kernel(xp, survival, slope, mean, persistence, seeds, size_effect):
    sizes = xp.linspace(-3, 6, 200)
    width = sizes[1] - sizes[0]

    def density(mean, sd):
        return xp.exp(-0.5 * ((sizes[:, None] - mean) / sd) ** 2) / (sd * (2 * np.pi) ** 0.5)

    survives = 1 / (1 + xp.exp(-survival - slope * sizes))
    return width * (
        survives * density(mean + persistence * sizes, 0.6) + xp.exp(seeds + size_effect * sizes) * density(0, 0.7)
    )


@pytest.mark.thorough
@pytest.mark.exhaustive
def test_an_integral_projection_model():
    coefficients = {"survival": -0.6, "slope": 0.7, "mean": 0.9, "persistence": 0.6, "seeds": -1.5, "size_effect": 0.5}
    model = sweep.Model(
        prepare=lambda p: {"K": integral_kernel(jnp, *(getattr(p, name) for name in coefficients))},
        init=lambda p, rng: {"n": jnp.ones(200)},
        step=lambda state, p, t, rng: {"n": p.K @ state["n"]},
        params=coefficients,
    )
    ds = sweep.run(model, observe=["growth"], derivatives=OF_THE_RATE)
    values = np.array(list(coefficients.values()))
    assert_is_that_of(integral_kernel(np, *values), ds, 1e-5)

    def factor(values):
        return abs(np.linalg.eigvals(integral_kernel(np, *values))).max()

    expected = [(factor(values + change) - factor(values - change)) / 2e-5 for change in 1e-5 * np.eye(6)]
    assert_allclose(ds["growth_rate_sensitivity"], expected, rtol=1e-4)


def tuljapurkar(matrices, burn_in):
    """For a sequence of matrices: the log growth, the elasticities, and the mean structure and reproductive values."""
    right = [np.full(matrices.shape[1], 1 / matrices.shape[1])]
    left = [np.ones(matrices.shape[1])]
    factors = []
    for matrix, backwards in zip(matrices, matrices[::-1], strict=True):
        factors.append((matrix @ right[-1]).sum())
        right.append(matrix @ right[-1] / factors[-1])
        left.append(left[-1] @ backwards / (left[-1] @ backwards).sum())
    right, left, factors = np.array(right), np.array(left[::-1]), np.array(factors)
    left /= (left * right).sum(1, keepdims=True)
    each = left[1:, :, None] * matrices * right[:-1, None] / factors[:, None, None]
    values = left[burn_in : -1 - burn_in].mean(0)
    return np.log(factors[burn_in:]).mean(), each[burn_in:].mean(0), right[burn_in + 1 :].mean(0), values / values[0]


def rates_in_random_years(matrices, runs, steps, start):
    rng = np.random.default_rng(0)
    n = np.ones((runs, len(matrices[0])))
    logs = []
    for _ in range(steps):
        n = np.einsum("rij,rj->ri", matrices[rng.integers(len(matrices), size=runs)], n)
        logs.append(np.log(n.sum(1)))
        n /= n.sum(1, keepdims=True)
    return np.mean(logs[start:], 0)


@pytest.mark.thorough
@pytest.mark.exhaustive
def test_the_stochastic_elasticities_of_hudsonia(public_data):
    files = sorted((public_data / "hudsonia").glob("A*.csv"))
    matrices = np.array([pd.read_csv(file, index_col=0).values for file in files])
    years = matrices[np.random.default_rng(0).integers(4, size=6000)]
    keys = {"observe": [{"growth": {"start": 200}}], "derivatives": OF_THE_RATE, "steps": 6000}
    model = projection(matrices[0])
    ds = sweep.run(model, params={"A": {"series": years}}, **keys)
    rate, elasticities, structure, values = tuljapurkar(years, 200)
    assert float(ds["growth_rate"]) == pytest.approx(rate, abs=1e-6)
    assert_allclose(ds["n_stable"], structure, rtol=1e-4)
    assert_allclose(ds["n_reproductive_value"], values, rtol=1e-3)
    # The formula takes the last years to be like any, where the derivative knows that the run ends.
    assert_allclose(ds["growth_rate_elasticity"], elasticities.ravel(), atol=2e-3)
    assert float(ds["growth_rate_elasticity"].sum()) == pytest.approx(1, abs=1e-4)

    drawn = sweep.run(model, params={"A": {"series": matrices, "resample": True}}, replicates=16, **keys)
    rates = rates_in_random_years(matrices, runs=200, steps=6000, start=200)
    standard_error = rates.std() * (1 / 16 + 1 / 200) ** 0.5
    assert float(drawn["growth_rate"].mean()) == pytest.approx(rates.mean(), abs=4 * standard_error)
    assert_allclose(drawn["growth_rate_elasticity"].mean("replicate"), elasticities.ravel(), atol=3e-3)


@pytest.mark.thorough
def test_noise_gives_the_stochastic_rate_and_nothing_overflows():
    def step(state, p, t, rng):
        matrix = jnp.array([[1.0, 6.0], [0.5, 0.8]]) * jnp.exp(p.sd * rng.normal())
        return {"n": matrix @ state["n"]}

    model = sweep.Model(init=lambda p, rng: {"n": jnp.ones(2)}, step=step, params={"sd": 0.3})
    ds = sweep.run(model, observe=["growth"], steps=5000, replicates=64, verify=True)
    factor, right, left, damping = eigen(np.array([[1.0, 6.0], [0.5, 0.8]]))
    assert float(ds["growth_rate"].mean()) == pytest.approx(np.log(factor), abs=4 * 0.3 / (4000 * 64) ** 0.5)
    assert float(ds["growth_rate"].std()) == pytest.approx(0.3 / 4000**0.5, rel=0.3)
    assert_allclose(ds["n_stable"][0], right, rtol=1e-5)
    assert_allclose(ds["n_reproductive_value"][0], left, rtol=1e-4)
    assert_allclose(ds["damping_ratio"], damping, rtol=1e-4)


def one_number(step=None, **keys):
    dynamics = {"step": lambda state, p, t, rng: {"n": step(state["n"], p, rng)}} if step else {}
    return sweep.Model(init=lambda p, rng: {"n": 50.0}, params={"r": 0.7}, **dynamics, **keys)


WHEN_RARE = {
    "a guarded logistic map": one_number(lambda n, p, rng: jnp.maximum(n * jnp.exp(p.r) * (1 - n / 100), 0)),
    "counts": one_number(lambda n, p, rng: jnp.maximum(rng.poisson(n * jnp.exp(p.r - n / 100)), 0)),
    "rates": one_number(rates=lambda state, p, t: {"n": p.r * state["n"] * (1 - state["n"] / 100)}, dt=0.25),
    "transitions": one_number(
        transitions={
            "birth": sweep.Transition(lambda state, p, t: (p.r + 1) * state["n"], {"n": 1}, count="born"),
            "death": sweep.Transition(lambda state, p, t: state["n"] * (1 + state["n"] / 100), {"n": -1}),
        }
    ),
}


@pytest.mark.parametrize("name", WHEN_RARE)
@pytest.mark.thorough
def test_growth_when_rare(name):
    ds = sweep.run(WHEN_RARE[name], observe=["growth"], derivatives=OF_THE_RATE)
    assert float(ds["growth_rate"]) == pytest.approx(0.7, abs=1e-5)
    assert float(ds["growth_rate_elasticity"][0]) == pytest.approx(0.7, abs=1e-4)


@pytest.mark.thorough
def test_a_guard_at_zero_does_not_halve_an_invaders_growth():
    ds = sweep.run(WHEN_RARE["a guarded logistic map"], observe=[{"invasion": {"invader": "n"}}], verify=True)
    assert float(ds["invasion"]) == pytest.approx(0.7, abs=1e-6)


@pytest.mark.thorough
def test_two_sexes_with_stages_as_variables():
    """With harmonic marriages, the sex ratio settles at that of births, so λ = survival + 2 b s (1 - s)."""

    def step(state, p, t, rng):
        births = 2 * p.b * state["females"] * state["males"] / (state["females"] + state["males"])
        return {"females": 0.6 * state["females"] + 0.3 * births, "males": 0.6 * state["males"] + 0.7 * births}

    model = sweep.Model(init=lambda p, rng: {"females": 1.0, "males": 1.0}, step=step, params={"b": 2.0})
    ds = sweep.run(model, observe=[{"growth": {"variable": ["males", "females"]}}], derivatives=OF_THE_RATE)
    assert float(np.exp(ds["growth_rate"])) == pytest.approx(0.6 + 2 * 2 * 0.21, rel=1e-5)
    assert float(ds["males_stable"]) == pytest.approx(0.7, rel=1e-3)
    assert float(ds["males_reproductive_value"]) == 1
    assert float(ds["growth_rate_sensitivity"][0]) == pytest.approx(0.42, rel=1e-3)


@pytest.mark.parametrize(
    ("matrix", "factor", "said"),
    [
        ([[0, 0, 16], [0.5, 0, 0], [0, 1, 0]], 2, "is periodic"),
        ([[0.5, 2, 0], [0.5, 0.5, 0], [0, 0.3, 0.9]], 1.5, "is reducible"),
        (np.zeros((3, 3)), 0, "minus infinity"),
    ],
)
@pytest.mark.thorough
def test_a_matrix_that_is_not_primitive_is_named(matrix, factor, said):
    with pytest.warns(sweep.SweepWarning, match=said):
        ds = sweep.run(projection(matrix), observe=["growth"])
    assert float(np.exp(ds["growth_rate"])) == pytest.approx(factor, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("step", "said"),
    [
        (lambda n, p, rng: n * jnp.exp(p.r * (1 - (n / 100) ** 0.1)), "not reached its limit"),
        (lambda n, p, rng: p.r * n + 1, "individuals arrive"),
    ],
)
def test_a_model_with_no_growth_when_rare_is_named(step, said):
    with pytest.warns(sweep.SweepWarning, match=said):
        sweep.run(one_number(step), observe=["growth"])


def test_bad_requests():
    pair = sweep.Model(init=lambda p, rng: {"n": jnp.ones(2), "k": 1}, step=lambda state, p, t, rng: state, params={})
    for options, said in [
        ({}, "needs the `variable`"),
        ({"variable": "k"}, "a float"),
        ({"variable": "n[0]"}, "whole"),
    ]:
        with pytest.raises(sweep.SweepError, match=said):
            sweep.run(pair, observe=[{"growth": options}])
    delayed = one_number(rates=lambda state, p, t, past: {"n": past["a"]["n"]}, delays={"a": lambda p: 1.0})
    with pytest.raises(sweep.SweepError, match="delays"):
        sweep.run(delayed, observe=["growth"])


@pytest.mark.exhaustive
def test_a_factor_a_year_that_overflows_is_named():
    """Measles, with rates a year and a day."""

    def rates(state, p, t):
        exposed, infectious = state["n"]
        return {"n": jnp.stack([p.beta * infectious - 45 * exposed, 45 * exposed - 73 * infectious]) * p.unit}

    model = sweep.Model(init=lambda p, rng: {"n": jnp.ones(2)}, rates=rates, params={"beta": 1250.0, "unit": 1.0})
    keys = {"grid": {"unit": [1, 1 / 365]}, "derivatives": {**OF_THE_RATE, "to": "beta"}}
    with pytest.warns(sweep.SweepWarning) as caught:
        ds = sweep.run(model, observe=["growth"], **keys)
    for name in ("damping_ratio", "growth_rate_sensitivity"):
        assert f"For 1 run: `{name}` is infinite" in " ".join(str(warning.message) for warning in caught)
    gap = (28**2 + 4 * 45 * 1250) ** 0.5
    assert_allclose(ds["growth_rate"] / ds["unit"], (gap - 118) / 2, rtol=1e-4)
    assert float(ds["damping_ratio"][1]) == pytest.approx(np.exp(gap / 365), rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("dt", [1e-5, 1, pytest.param(1e-3, marks=pytest.mark.exhaustive)])
@pytest.mark.exhaustive
def test_the_damping_of_a_reducible_matrix_does_not_depend_on_units(dt):
    """Seeds feed a cycle of juveniles and adults, which feeds the old. Each of the three groups leads in some cell."""

    def matrix(p, xp):
        return xp.array([[-p.seed, 0, 0, 0], [0.3, -0.7, 0.4, 0], [0, 0.2, -0.3, 0], [0, 0, 0.1, -p.old]])

    def rates(state, p, t):
        units = jnp.array([p.u, 1, 1, 1 / p.u])
        return {"n": units * (matrix(p, jnp) @ (state["n"] / units))}

    model = sweep.Model(
        init=lambda p, rng: {"n": jnp.array([p.u, 1, 1, 1 / p.u])},
        rates=rates,
        params={"u": 1.0, "seed": 1.0, "old": 1.0},
    )
    grid = {"seed": [0.05, 0.5], "old": [0.1, 0.4], "u": [1e-9, 1e-6, 1, 1e6, 1e9]}
    with pytest.warns(sweep.SweepWarning, match="reducible"):
        ds = sweep.run(model, grid=grid, dt=dt, observe=["growth"])
    for seed in grid["seed"]:
        for old in grid["old"]:
            second, first = np.sort(np.linalg.eigvals(matrix(sweep.Params({"seed": seed, "old": old}), np)).real)[-2:]
            assert_allclose(ds["damping_ratio"].sel(seed=seed, old=old), np.exp(first - second), rtol=1e-3)
            assert_allclose(ds["growth_rate"].sel(seed=seed, old=old), first, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("dt", [1e-5, 1])
@pytest.mark.exhaustive
def test_equal_stages_with_no_births_decline_at_their_common_rate(dt):
    """The matrix is one Jordan block, so its leading eigenvectors are orthogonal."""

    def rates(state, p, t):
        leaving = 0.5 * state["n"]
        return {"n": jnp.concatenate([p.f * state["n"][-1:], leaving[:-1]]) - leaving}

    model = sweep.Model(init=lambda p, rng: {"n": jnp.ones(5)}, rates=rates, params={"f": 0.0})
    fecundity = np.array([0, 1e-5, 2])
    with pytest.warns(sweep.SweepWarning, match="For 1 run: the two leading eigenvalues"):
        ds = sweep.run(model, grid={"f": fecundity}, dt=dt, observe=["growth"])
    assert_allclose(ds["growth_rate"], (fecundity * 0.5**4) ** 0.2 - 0.5, rtol=1e-4)
    assert_allclose(ds["n_stable"][0], [0, 0, 0, 0, 1], atol=1e-4)
    assert_allclose(ds["damping_ratio"][0], 1, rtol=1e-4)


@pytest.mark.thorough
def test_nearly_isolated_twin_patches_get_a_warning_and_its_advice_works():
    """Migration of e one way and 4e back leaves the patches as 4 to 1, however small e is."""

    def step(state, p, t, rng):
        moving = p.e * (state["n"][0] - 4 * state["n"][1])
        return {"n": 1.1 * (state["n"] + jnp.array([-moving, moving]))}

    model = sweep.Model(init=lambda p, rng: {"n": jnp.ones(2)}, step=step, params={"e": 0.1})
    keys = {"grid": {"e": [1e-3, 1e-7, 1e-9]}, "observe": ["growth"]}
    with pytest.warns(sweep.SweepWarning, match="For 2 runs: the two leading eigenvalues .* precision=float64"):
        assert_allclose(sweep.run(model, **keys)["n_stable"][0], [0.8, 0.2], rtol=1e-3)
    assert_allclose(sweep.run(model, **keys, precision="float64")["n_stable"], [[0.8, 0.2]] * 3, rtol=1e-5)
