"""Equilibria do not depend on units, on the box, or on what does nothing. Expected values are closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sweep
from sweep import Transition

pytestmark = [pytest.mark.filterwarnings("error::sweep.SweepWarning"), pytest.mark.thorough]
exhaustive = pytest.mark.exhaustive
PRECISIONS = ["float32", pytest.param("float64", marks=exhaustive)]


def find(model, within, options=None, **keys):
    return sweep.run(model, observe=[{"equilibria": {"within": within} | (options or {})}], **keys)


def assert_everywhere(found, expected, rtol=1e-4):
    """Every cell has these values for its first equilibria. A 0 must be exact."""
    found = found.transpose(..., "equilibrium").values[..., : len(expected)]
    assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=rtol)


def test_extinction_under_a_fixed_quota_is_stable():
    def rates(state, p, t):
        return {"N": state["N"] * (1 - state["N"] / 100) - jnp.where(state["N"] > 0, p.H, 0)}

    model = sweep.Model(init=lambda p, rng: {"N": 50.0}, rates=rates, params={"H": 0.0})
    with pytest.warns(sweep.SweepWarning, match="For 2 runs: the model is not smooth"):
        ds = find(model, {"N": [0, 100]}, {"basins": False}, grid={"H": [0, 16, 30]})
    assert ds["stable_count"].values.tolist() == [1, 2, 1]


@exhaustive
def test_a_chemostat_attracts_every_start_however_soon_its_uptake_saturates():
    def rates(state, p, t):
        uptake = state["S"] / (p.k + state["S"]) * state["X"]
        return {"S": (10 - state["S"]) / 2 - uptake, "X": uptake - state["X"] / 2}

    model = sweep.Model(init=lambda p, rng: {"S": 10.0, "X": 0.1}, rates=rates, params={"k": 1.0})
    ds = find(model, {"S": [0, 20], "X": [0, 20]}, grid={"k": [1e-5, 1e-3]}, steps=5000)
    assert_everywhere(ds["equilibrium_basin"], [1, 0])


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.exhaustive
def test_an_allee_threshold_and_a_slow_follower_in_any_units(precision):
    """The box stays the same, so smaller units also widen it. `inert` and the `step` do nothing."""

    def rates(state, p, t):
        N, Z = state["N"] / p.unit_N, state["Z"] / p.unit_Z
        growth = 0.1 * N * (N - 50) / (N + 50) * (1 - N / 1e7)
        return {"N": p.speed * p.unit_N * growth, "Z": p.speed * p.unit_Z * 1e-7 * (2 - Z), "inert": 0 * N}

    model = sweep.Model(
        init=lambda p, rng: {"inert": 3.0, "N": 1e3 * p.unit_N, "Z": p.unit_Z},
        rates=rates,
        step=lambda state, p, t, rng: state,
        params={"unit_N": 1.0, "unit_Z": 1.0, "speed": 1.0},
    )
    grid = {"unit_N": [1e-9, 1e-3, 1], "unit_Z": [1e-9, 1, 1e9], "speed": [1e-9, 1, 1e6]}
    ds = find(model, {"N": [0, 2e7], "Z": [0, 4e9]}, grid=grid, precision=precision)
    assert (ds["equilibrium_count"] == 3).all()
    assert_everywhere(ds["N_equilibrium"] / ds["unit_N"], [0, 50, 1e7])
    assert_everywhere(ds["Z_equilibrium"] / ds["unit_Z"], [2, 2, 2])
    assert_everywhere(ds["inert_equilibrium"], [3, 3, 3])
    assert_everywhere(ds["equilibrium_growth"] / ds["speed"], [-1e-7, 0.05, -1e-7])
    assert_everywhere(ds["equilibrium_basin"], [0, 0, 1])


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_rare_infection_with_and_without_a_conserved_total(precision):
    """SIRS, in which births balance deaths. With `mu` at 0 they are gone, and the total is that of the start."""

    def infection(state, p, t):
        return p.R0 * (0.5 + p.mu) * state["S"] * state["I"] / p.N

    deaths = {f"{x} dies": Transition(lambda state, p, t, x=x: p.mu * state[x], {x: -1}) for x in "SIR"}
    model = sweep.Model(
        init=lambda p, rng: {"S": 0.99 * p.N, "I": 0.01 * p.N, "R": 0.0},
        transitions={
            "birth": Transition(lambda state, p, t: p.mu * p.N, {"S": 1}),
            "infection": Transition(infection, {"S": -1, "I": 1}, count="cases"),
            "recovery": Transition(lambda state, p, t: 0.5 * state["I"], {"I": -1, "R": 1}),
            "waning": Transition(lambda state, p, t: 1e-5 * state["R"], {"R": -1, "S": 1}),
            **deaths,
        },
        params={"N": 1e8, "R0": 2.0, "mu": 0.0},
    )
    grid = {"N": [1e-3, 1e3, 1e8], "R0": [1.01, 15], "mu": [0, 4e-5]}
    ds = find(model, dict.fromkeys("ISR", (0, 1e8)), {"basins": False}, grid=grid, precision=precision)
    assert (ds["equilibrium_count"] == 2).all()
    assert (ds["stable_count"] == 1).all()
    free, endemic = ds.isel(equilibrium=0), ds.isel(equilibrium=1)
    assert (free["I_equilibrium"] == 0).all()
    assert_allclose(free["S_equilibrium"] / ds["N"], 1, rtol=1e-5)
    assert_allclose(free["equilibrium_growth"] / ((ds["R0"] - 1) * (0.5 + ds["mu"])), 1, rtol=1e-3)
    infected = ds["N"] * (1 - 1 / ds["R0"]) / (1 + 0.5 / (1e-5 + ds["mu"]))
    assert_allclose(endemic["I_equilibrium"] / infected, 1, rtol=1e-3)


@exhaustive
def test_a_conserved_total_has_basins_and_passes_verify():
    def rates(state, p, t):
        net = 2 * state["S"] * state["I"] / 1000 - state["I"]
        return {"S": -net, "I": net}

    model = sweep.Model(init=lambda p, rng: {"S": 990.0, "I": 10.0}, rates=rates, params={})
    ds = find(model, {"S": [0, 1e6], "I": [0, 1000]}, verify=True)
    assert ds["equilibrium_count"] == 2
    assert_everywhere(ds["S_equilibrium"], [500, 1000])
    assert_everywhere(ds["I_equilibrium"], [500, 0])
    assert_everywhere(ds["equilibrium_growth"], [-1, 1])
    assert_everywhere(ds["equilibrium_basin"], [1, 0])


@exhaustive
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_centre_is_neutral_through_a_solver(precision):
    """The harvest is 0, but only as a parameter, so the equilibrium is found over a whole step."""

    def rates(state, p, t):
        N, P = state["N"] / p.unit, state["P"] * p.unit
        return {
            "N": p.speed * state["N"] * (1.2 - 0.1 * P - p.crowding * N),
            "P": p.speed * state["P"] * (N / 50 - 0.3),
        }

    model = sweep.Model(
        init=lambda p, rng: {"N": 10 * p.unit, "P": 10 / p.unit},
        rates=rates,
        step=lambda state, p, t, rng: state | {"N": state["N"] * (1 - p.harvest)},
        params={"unit": 1.0, "speed": 1.0, "crowding": 0.0, "harvest": 0.0},
    )
    grid = {"unit": [1e-9, 1, 1e9], "speed": [0.01, 1, 3], "crowding": [0, 0.002]}
    ds = find(model, {"N": [0, 1e12], "P": [0, 1e11]}, {"basins": False, "starts": 32}, grid=grid, precision=precision)
    assert (ds["equilibrium_count"] == 2 + (ds["crowding"] > 0)).all()
    assert_everywhere(ds["N_equilibrium"] / ds["unit"], [0, 15], 1e-3)
    growth = (ds["equilibrium_growth"] / ds["speed"]).isel(equilibrium=1)
    assert (growth.sel(crowding=0) == 0).all()
    assert_allclose(growth.sel(crowding=0.002), -0.015, rtol=1e-2)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_map_with_an_allee_effect_in_any_units(precision):
    """N R N / (A^2 + N^2) has the fixed points 0, 1 and 4 for R = 5 and A = 2."""

    def step(state, p, t, rng):
        N = state["N"] / p.unit
        return {"N": p.unit * 5 * N**2 / (4 + N**2)}

    model = sweep.Model(init=lambda p, rng: {"N": 2 * p.unit}, step=step, params={"unit": 1.0})
    ds = find(model, {"N": [0, 8]}, grid={"unit": [1e-9, 1e-3, 1]}, precision=precision, dt=0.5)
    assert (ds["equilibrium_count"] == 3).all()
    assert_everywhere(ds["N_equilibrium"] / ds["unit"], [0, 1, 4])
    assert_everywhere(ds["equilibrium_growth"], [-np.inf, 2 * np.log(1.6), 2 * np.log(0.4)])
    assert_allclose(ds["equilibrium_basin"][:, :3], [[0, 0, 1], [0, 0, 1], [1 / 8, 0, 7 / 8]])


@exhaustive
def test_a_patch_model_through_its_bifurcation_has_no_false_points():
    """Levins's rate is lost in rounding near 0, when colonisation just balances extinction."""
    model = sweep.Model(
        init=lambda p, rng: {"x": 0.5},
        rates=lambda state, p, t: {"x": p.c * state["x"] * (1 - state["x"]) - 0.3 * state["x"]},
        params={"c": 1.0},
    )
    with pytest.warns(sweep.SweepWarning, match="just at a bifurcation"):
        ds = find(model, {"x": [0, 1]}, grid={"c": [0.2999, 0.3, 0.30003, 0.6]})
    assert ds["equilibrium_count"].values.tolist() == [1, 1, 2, 2]
    assert ds["stable_count"].values.tolist() == [1, 0, 1, 1]
    assert_allclose(ds["x_equilibrium"][2:, 1], [1e-4, 0.5], rtol=1e-2)


@exhaustive
def test_neither_a_cliff_nor_an_underflow_is_an_equilibrium():
    def rates(state, p, t):
        x = state["x"]
        return {"x": jnp.where(p.cliff > 0, 1.5 + jnp.tanh(1e5 * (x - 1)), (1 + x) * jnp.exp(-x))}

    model = sweep.Model(init=lambda p, rng: {"x": 1.0}, rates=rates, params={"cliff": 0.0})
    with pytest.warns(sweep.SweepWarning, match="converged from none"):
        ds = find(model, {"x": [0, 1000]}, grid={"cliff": [0, 1]})
    assert (ds["equilibrium_count"] == 0).all()


@exhaustive
def test_a_change_that_float32_cannot_hold_says_so():
    def step(state, p, t, rng):
        return {"x": state["x"] + 1e-6 * (3 - state["x"])}

    model = sweep.Model(init=lambda p, rng: {"x": 1.0}, step=step, params={})
    with pytest.warns(sweep.SweepWarning, match="give precision=float64"):
        find(model, {"x": [0, 9]}, {"basins": False})
    ds = find(model, {"x": [0, 9]}, {"basins": False}, precision="float64")
    assert_everywhere(ds["x_equilibrium"], [3, np.nan])
    assert_everywhere(ds["equilibrium_growth"], [-1e-6])


@exhaustive
def test_a_ramp_that_the_rates_read_is_named():
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0, "K": 2.0, "age": 0.0},
        rates=lambda state, p, t: {"N": state["K"] - state["N"], "K": 0.01, "age": 1.0},
        params={},
    )
    with pytest.warns(sweep.SweepWarning, match="K never stops changing") as said:
        find(model, {"N": [0, 9]}, {"basins": False})
    assert "age" not in str(said[0].message)


@exhaustive
def test_the_stable_point_of_many_species_is_kept_though_most_are_not():
    A = np.eye(30) + 0.05 * np.random.default_rng(0).uniform(size=(30, 30))
    model = sweep.Model(
        init=lambda p, rng: {"n": jnp.full(30, 0.5)},
        rates=lambda state, p, t: {"n": state["n"] * (1 - A @ state["n"])},
        params={},
    )
    with pytest.warns(sweep.SweepWarning, match="Give a greater `most`"):
        ds = find(model, {"n": [0, 1]}, {"starts": 16})
    stable = ds.isel(equilibrium=ds["equilibrium_growth"] < 0).squeeze()
    assert_allclose(stable["n_equilibrium"], np.linalg.solve(A, np.ones(30)), rtol=1e-4)
    assert stable["equilibrium_basin"] == 1


@exhaustive
def test_a_box_that_leaves_out_the_only_equilibrium_needs_no_warning():
    model = sweep.Model(init=lambda p, rng: {"N": 1.0}, rates=lambda state, p, t: {"N": -state["N"]}, params={})
    assert find(model, {"N": [0.5, 400]}, {"basins": False})["equilibrium_count"] == 0


def test_each_part_of_a_community_is_found_in_a_wide_box():
    """A species with two stages, and two competitors. Each of the eight sets of them has an equilibrium."""

    def step(x, p, t, rng):
        crowding = x["A"] + p.overlap * (x["N0"] + x["N1"])
        competitors = {name: x[name] * jnp.exp(0.8 * (1 - x[name] - p.overlap * x["A"])) for name in ("N0", "N1")}
        return {"J": p.birth * x["A"] + 0.3 * x["J"], "A": (x["A"] + x["J"]) / 2 / (1 + crowding), **competitors}

    start = {"J": 1e-12, "A": 0.0, "N0": 0.5, "N1": 0.4}
    model = sweep.Model(init=lambda p, rng: start, step=step, params={"birth": 2.0, "overlap": 0.2})
    grid = {"birth": np.linspace(1.8, 2.5, 8), "overlap": np.linspace(0.1, 0.3, 8)}
    ds = find(model, {name: [0, 5e4] for name in start}, {"most": 16, "basins": False}, grid=grid)
    np.testing.assert_array_equal(ds["equilibrium_count"], 8)


def test_two_equilibria_that_are_very_close_are_both_kept():
    model = sweep.Model(
        init=lambda p, rng: {"x": 0.3},
        rates=lambda state, p, t: {"x": state["x"] * (1 - state["x"]) * (state["x"] - p.q)},
        params={"q": 0.5},
    )
    thresholds = np.array([1e-4, 0.999, 0.9999])
    ds = find(model, {"x": [0, 1]}, grid={"q": thresholds})
    expected = np.column_stack([np.zeros(3), thresholds, np.ones(3)])
    assert_allclose(ds["x_equilibrium"][:, :3], expected, rtol=2e-6)
    assert ds["equilibrium_count"].values.tolist() == [3, 3, 3]
    assert ds["stable_count"].values.tolist() == [2, 2, 2]


@pytest.mark.exhaustive
def test_basins_that_need_more_steps_say_so_and_the_advice_works():
    def rates(state, p, t):
        infections = 1.5 * state["S"] * state["I"] / 1e6
        return {"S": p.mu * (1e6 - state["S"]) - infections, "I": infections - (0.1 + p.mu) * state["I"]}

    model = sweep.Model(init=lambda p, rng: {"S": 9e5, "I": 100.0}, rates=rates, params={"mu": 4e-5})
    box = {"S": [0, 1e6], "I": [0, 1e6]}
    with pytest.warns(sweep.SweepWarning, match="Give more `steps`, 30 times"):
        find(model, box, steps=100)
    assert find(model, box, steps=3000)["equilibrium_basin"][0] == 1  # the endemic point is globally stable
