"""Equilibria, their stability and their basins, against what can be worked out by hand."""

import warnings
from collections import OrderedDict
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import sweep
from examples.blowflies import model as blowflies
from examples.budworm import model as budworm
from examples.enrichment import model as rosenzweig_macarthur
from examples.extinction import model as births_and_deaths
from examples.outbreak import model as sir
from sweep.figures.branches import link_branches
from sweep.kernels.runtime.observers.equilibria import newton, search
from sweep.verification.agreement import Mismatch
from tests.toy import stepping

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
thorough = pytest.mark.thorough


def find(model, within, options=None, **keys):
    return sweep.run(model, observe=[{"equilibria": {"within": within, "basins": False} | (options or {})}], **keys)


def flowing(rates, start, **params):
    return sweep.Model(init=lambda p, rng: start, rates=lambda state, p, t: rates(state, p, t), params=params)


def test_the_budworms_equilibria_are_the_roots_of_a_cubic():
    rs = np.linspace(0.1, 0.8, 71)
    ds = find(budworm, {"N": [0, 10]}, grid={"r": rs})
    for r in rs:
        roots = np.roots([-r / 10, r, -r / 10 - 1, r])
        N = np.sort([0, *roots[np.isreal(roots)].real])
        own = ds.sel(r=r).isel(equilibrium=slice(len(N)))
        assert (own["equilibrium_count"], own["stable_count"]) == (len(N), len(N) // 2)
        np.testing.assert_allclose(own["N_equilibrium"], N, rtol=2e-5)
        np.testing.assert_allclose(own["equilibrium_growth"], r * (1 - N / 5) - 2 * N / (1 + N**2) ** 2, atol=2e-5)
    assert ds["equilibrium_period"].isnull().all()
    assert ds["N_equilibrium"][:, 4:].isnull().all()

    lines = sweep.plot(ds).axes[0].lines
    assert sorted(line.get_linestyle() for line in lines) == ["-", "-", "--", "--"]


@thorough
@pytest.mark.exhaustive
def test_two_axes_give_a_stability_map():
    ds = find(budworm, {"N": [0, 30]}, grid={"K": np.linspace(2, 30, 9), "r": np.linspace(0.1, 0.8, 9)})
    (legend,) = sweep.plot(ds).legends
    assert [text.get_text() for text in legend.texts] == ["1 stable", "2 stable"]


@thorough
@pytest.mark.exhaustive
def test_a_map_says_where_its_box_holds_no_equilibrium():
    grid = {"K": np.linspace(2, 30, 9), "r": np.linspace(0.1, 0.8, 9)}
    with pytest.warns(sweep.SweepWarning, match="There may be none in the box"):
        ds = find(budworm, {"N": [5, 30]}, {"most": 2}, grid=grid)
    assert (ds["equilibrium_count"].sel(K=2) == 0).all()
    for variable, why in (("equilibrium_growth", "no equilibrium"), ("equilibrium_period", "no result")):
        (legend,) = sweep.plot(ds, variable=variable, kind="heatmap", select={"equilibrium": 0}).legends
        assert [text.get_text() for text in legend.texts] == [why]

    ds["equilibrium_growth"][-1, -1, 0] = -np.inf  # as where a map's slope is 0
    (legend,) = sweep.plot(ds, variable="equilibrium_growth", kind="heatmap", select={"equilibrium": 0}).legends
    assert [text.get_text() for text in legend.texts] == ["no result"]


@thorough
@pytest.mark.filterwarnings("ignore:.*just at a bifurcation")
def test_a_threshold_finds_both_folds():
    """They are where K = 2 N^3 / (N^2 - 1), and r = 2 N^3 / (1 + N^2)^2 (Ludwig, Jones & Holling 1978)."""
    N = np.sort(np.roots([2, -10, 0, 10]))[1:]
    for between, fold in zip(([0.5, 0.7], [0.2, 0.5]), 2 * N**3 / (1 + N**2) ** 2, strict=True):
        threshold = {"parameter": "r", "between": between, "of": "stable_count", "level": 1.5}
        assert find(budworm, {"N": [0, 10]}, threshold=threshold)["threshold"] == pytest.approx(fold, abs=2e-4)


@thorough
@pytest.mark.exhaustive
def test_the_hopf_point_and_the_equilibria_with_a_species_absent():
    K = np.array([0.5, 2.49, 2.51])
    ds = find(rosenzweig_macarthur, {"N": [0, 5], "P": [0, 5]}, grid={"K": K}, verify=True)
    assert ds["equilibrium_count"].values.tolist() == [2, 3, 3]
    assert ds["stable_count"].values.tolist() == [1, 1, 0]
    np.testing.assert_allclose(ds["N_equilibrium"][1, :3], [0, 0.75, 2.49], rtol=1e-6)
    N, K = 0.75, K[1:]
    half_trace = N / K * ((K - N) / (1 + N) - 1) / 2
    determinant = 0.3 * (1 - N / K) / (1 + N)
    np.testing.assert_allclose(ds["equilibrium_growth"][1:, 1], half_trace, atol=1e-6)
    np.testing.assert_allclose(ds["equilibrium_period"][1:, 1], 2 * np.pi / (determinant - half_trace**2) ** 0.5, 1e-5)


@thorough
@pytest.mark.exhaustive
def test_the_ricker_map_flips_at_2_whatever_its_noise():
    ricker = stepping(lambda x, p, t, rng: rng.poisson(x * jnp.exp(p.r * (1 - x / 50) + rng.normal())), 9.0, r=1.0)
    r = np.array([0.5, 1.99, 2.01])
    ds = find(ricker, {"x": [0, 200]}, grid={"r": r}, dt=0.5, verify=True)
    np.testing.assert_allclose(ds["x_equilibrium"][:, :2], [[0, 50]] * 3, rtol=1e-6)
    np.testing.assert_allclose(ds["equilibrium_growth"][:, :2].T, np.array([r, np.log(abs(1 - r))]) / 0.5, atol=1e-5)
    np.testing.assert_array_equal(ds["equilibrium_period"][:, 1], [np.nan, 1, 1])
    assert ds["stable_count"].values.tolist() == [1, 1, 0]


def _parasitism(escape):
    def step(state, p, t, rng):
        escaping = escape(0.05 * state["P"], p)
        return {"H": 2 * state["H"] * escaping, "P": state["H"] * (1 - escaping)}

    return sweep.Model(init=lambda p, rng: {"H": 20.0, "P": 10.0}, step=step, params={"k": 1.0})


@thorough
def test_nicholson_and_baileys_point_is_found_though_every_run_leaves_it():
    ds = find(_parasitism(lambda attacks, p: jnp.exp(-attacks)), {"H": [0, 100]}, {"basins": True}, steps=500)
    point = ds.isel(equilibrium=1)
    np.testing.assert_allclose([point["H_equilibrium"], point["P_equilibrium"]], np.log(2) * np.array([40, 20]), 1e-5)
    assert point["equilibrium_growth"] == pytest.approx(np.log(2 * np.log(2)) / 2, abs=1e-5)  # from the determinant
    assert (ds["status"], ds["stable_count"], point["equilibrium_basin"]) == (0, 0, 0)


@pytest.mark.exhaustive
def test_clumped_attacks_are_stable_for_k_below_1():
    """May (1978)."""
    may = _parasitism(lambda attacks, p: (1 + attacks / p.k) ** -p.k)
    ds = find(may, {"H": [0, 400], "P": [0, 200]}, grid={"k": [0.3, 0.99, 1.01, 3]})
    assert ds["stable_count"].values.tolist() == [1, 1, 0, 0]


def _competition(state, p, t):
    n = state["n"]
    return {"n": n * (1 - jnp.array([[1, 1.5], [p.a, 1]]) @ n)}


@thorough
@pytest.mark.exhaustive
def test_the_basins_of_founder_control():
    model = flowing(_competition, {"n": jnp.ones(2)}, a=1.5)
    model = replace(model, coords={"species": ["x", "y"]}, dims={"n": ["species"]})
    ds = find(model, {"n": [0, 2]}, {"basins": True, "starts": 1024}, grid={"a": [1.5, 2.5]})
    np.testing.assert_allclose(ds["n_equilibrium"][0, :4], [[0, 0], [0, 1], [0.4, 0.4], [1, 0]], atol=1e-6)
    assert ds["n_equilibrium"].dims == ("a", "equilibrium", "species")

    def boundary(x):
        """The y from which, with this x, neither wins."""

        def lead(y):
            rates = lambda t, n: n * (1 - np.array([[1, 1.5], [2.5, 1]]) @ n)  # noqa: E731
            return np.subtract(*integrate.solve_ivp(rates, (0, 60), [x, y], rtol=1e-6).y[:, -1])

        return 2 if lead(2) > 0 else optimize.brentq(lead, 1e-6, 2, xtol=1e-3)

    first_wins = np.mean([boundary(x) for x in np.arange(0.025, 2, 0.05)]) / 2
    exact = [[0, 0.5, 0, 0.5], [0, 1 - first_wins, 0, first_wins]]
    np.testing.assert_allclose(ds["equilibrium_basin"][:, :4], exact, atol=0.01)


@thorough
@pytest.mark.exhaustive
def test_a_flow_with_a_harvest_and_the_deterministic_skeleton_of_transitions():
    model = replace(births_and_deaths, step=lambda state, p, t, rng: {"N": rng.binomial(state["N"], 0.8)})
    ds = find(model, {"N": [0, 50]}, verify=True)
    growth = np.exp(0.5)
    np.testing.assert_allclose(ds["N_equilibrium"][:2], [0, 20 * (0.8 * growth - 1) / (growth - 1)], rtol=1e-4)
    np.testing.assert_allclose(ds["equilibrium_growth"][:2], np.log(0.8 * growth) * np.array([1, -1]), atol=1e-5)


@thorough
@pytest.mark.parametrize("size", [3, 8])
def test_random_communities_against_linear_algebra(size):
    """With weak competition, the one stable equilibrium has every species."""

    def prepare(p, rng):
        return {"A": jnp.eye(size) + rng.uniform((size, size)) * 0.5 / size}

    model = flowing(lambda state, p, t: {"n": state["n"] * (1 - p.A @ state["n"])}, {"n": jnp.ones(size)})
    model = replace(model, prepare=prepare, measures={"A": lambda state, p: p.A}, precision="float64")
    observe = ["A", {"equilibria": {"within": {"n": [0, 1.2]}, "most": 64, "basins": False}}]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*more equilibria than the 64 kept")  # 8 species have 256
        ds = sweep.run(model, observe=observe, replicates=20, steps=0)
    assert (ds["stable_count"] == 1).all()
    assert size > 3 or (ds["equilibrium_count"] == 8).all()
    stable = ds.isel(equilibrium=ds["equilibrium_growth"].argmin("equilibrium"))
    n = np.linalg.solve(ds["A"].values, np.ones(size))
    np.testing.assert_allclose(stable["n_equilibrium"], n, rtol=1e-10)
    leading = np.linalg.eigvals(-n[..., None] * ds["A"].values).real.max(1)
    np.testing.assert_allclose(stable["equilibrium_growth"], leading, rtol=1e-8)


@thorough
@pytest.mark.parametrize(
    ("model", "within", "warning"),
    [
        (sir, {"S": [0, 1000], "I": [0, 1000]}, "on a line of them"),
        (stepping(lambda x, p, t, rng: x + 1 + x**2, 0.0), {"x": [0, 9]}, "converged from none"),
        (stepping(lambda x, p, t, rng: x + jnp.sin(x), 0.0), {"x": [0, 40]}, "more equilibria than the 8 kept"),
        (stepping(lambda x, p, t, rng: jnp.where(x < 1e-9, 0, 2 * x / (1 + x)), 0.0), {"x": [0, 9]}, "not smooth"),
        (stepping(lambda x, p, t, rng: x / 2 + t, 0.0), {"x": [0, 9]}, "changes with time"),
    ],
)
def test_an_answer_that_cannot_be_trusted_says_so(model, within, warning):
    with pytest.warns(sweep.SweepWarning, match=warning):
        find(model, within)


@thorough
@pytest.mark.exhaustive
def test_a_model_is_taken_as_it_is_after_its_introductions():
    """A long run settles at the stable point."""
    settled = sweep.run("learning_parasitoid", steps=3000, observe=["final"])
    with pytest.warns(sweep.SweepWarning, match="not smooth.*as it is in its last step"):
        ds = find("learning_parasitoid", {"P_a": [0, 500], "X_a": [0, 300], "Y_a": [0, 300]}, {"most": 16})
    stable = ds.isel(equilibrium=(ds["equilibrium_growth"] < 0) & (ds["X_a_equilibrium"] * ds["Y_a_equilibrium"] > 0))
    for name in ("P_a", "X_a", "Y_a"):
        assert stable[f"{name}_equilibrium"].item() == pytest.approx(settled[f"{name}_final"].item(), rel=1e-4)


@thorough
def test_a_wrong_equilibrium_is_found_by_verify(monkeypatch):
    monkeypatch.setattr("sweep.engine.compiling._ENTRIES", OrderedDict())

    def a_tenth_too_high(*arguments):
        root = newton.converge(*arguments)
        return root._replace(point=1.1 * root.point)

    monkeypatch.setattr(search, "converge", a_tenth_too_high)
    with pytest.raises(Mismatch, match="a step from an equilibrium"):
        find(budworm, {"N": [0, 10]}, verify=True)


def test_branches_are_followed_when_they_change_places():
    rising, level = [[0, 0], [0.1, 0.1], [0.2, 0.2]], [[0.15, 0.9]] * 3
    states = np.array([[rising[0], level[0]], [rising[1], level[1]], [level[2], rising[2]]])
    assert link_branches(states) == [[(0, 0), (1, 0), (2, 1)], [(0, 1), (1, 1), (2, 0)]]


@pytest.mark.parametrize(
    ("model", "within", "message"),
    [
        (budworm, {}, r"needs a box to search, such as \{within: \{N"),
        (budworm, {"n": [0, 1]}, "Did you mean 'N'"),
        (budworm, {"N": [3, 1]}, "give a low end and a higher one"),
        (blowflies, {"N": [0, 1]}, "and no `delays`"),
        (sir, {"cases": [0, 1]}, "cannot search over 'cases'"),
        (stepping(lambda x, p, t, rng: x / 2, jnp.ones(99)), {"x": [0, 1]}, "up to 64 numbers"),
    ],
)
def test_a_mistake_is_named(model, within, message):
    with pytest.raises(sweep.SweepError, match=message):
        find(model, within, dry_run=True)


@pytest.mark.exhaustive
def test_a_list_a_constant_and_an_invader_whose_derivative_is_infinite():
    def step(state, p, t, rng):
        prey, wasps = state["n"]
        found = 1 - jnp.exp(-0.1 * sweep.power(wasps, 0.5))
        return {
            "n": [prey * jnp.exp(0.5 * (state["K"] - prey) - found), prey * found],
            "K": state["K"] + p.drift * prey,
        }

    model = sweep.Model(init=lambda p, rng: {"n": [1.0, 1.0], "K": 2.0}, step=step, params={"drift": 0.0})
    with pytest.warns(sweep.SweepWarning, match="not smooth") as said:
        ds = find(model, {"n": [0, 3]}, verify=True).dropna("equilibrium", subset=["equilibrium_growth"])
    assert "line of them" not in str(said[0].message)
    assert (ds["K_equilibrium"] == 2).all()
    are_there = ds["n_equilibrium"].values > 0
    assert are_there.tolist() == [[False, False], [True, True], [True, False]]
    assert (ds["equilibrium_growth"] < 0).values.tolist() == [False, True, False]
