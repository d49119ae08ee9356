"""Growth when rare, where the derivative at zero is not the answer or the units are extreme."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sweep

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
SURVIVAL = np.array([0.5, 0.3])  # of females and males
GROWTH = {"growth": {"variable": ["f", "m"]}}
INVASION = {"invasion": {"invader": ["f", "m"]}}

# With harmonic births 4 f m / (f + m), half of each sex, λ - 0.5 = 2 m and λ - 0.3 = 2 f in shares that add up to 1.
FACTOR, FEMALES = 1.4, 0.55
HARMONIC = {
    "plus": lambda f, m, p: 4 * f * m / (f + m + p.guard),
    "unguarded": lambda f, m, p: 4 * f * m / (f + m),
    "where": lambda f, m, p: 4 * f * m / jnp.where(f + m > 0, f + m, 1),
    "maximum": lambda f, m, p: 4 * f * m / jnp.maximum(f + m, 1e-12),
}


def two_sexes(mating, is_continuous=False, **keys):
    """As rates, the population changes by as much in a unit of time as it does in a step, so it grows at λ - 1."""

    def step(state, p, t, rng=None):
        f, m = state["f"], state["m"]
        births = p.season * mating(f, m, p) / (1 + (f + m) / p.K)
        return {"f": 0.5 * f + births / 2, "m": p.males * m + births / 2}

    def rates(state, p, t):
        return {name: after - state[name] for name, after in step(state, p, t).items()}

    return sweep.Model(
        init=lambda p, rng: {"f": p.K / 10, "m": p.K / 10},
        params={"K": 100.0, "guard": 1e-9, "males": 0.3, "season": 1.0},
        **({"rates": rates} if is_continuous else {"step": step}),
        **keys,
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "form", [pytest.param(form, marks=[pytest.mark.exhaustive] * (form != "plus")) for form in HARMONIC]
)
@pytest.mark.exhaustive
def test_two_sexes_however_the_division_is_guarded(form):
    capacities = [10, 1e9] if form in ("plus", "maximum") else [1e-9, 10, 1e9]
    ds = sweep.run(two_sexes(HARMONIC[form]), grid={"K": capacities}, observe=[GROWTH, INVASION], verify=True)
    assert_allclose([ds["growth_rate"], ds["invasion"]], np.log(FACTOR), atol=2e-5)
    assert_allclose(ds["f_stable"], FEMALES, rtol=1e-4)
    # Each sex's value is the births that it adds, over λ less its survival: 4 m² / 0.9 and 4 f² / 1.1.
    assert_allclose(ds["m_reproductive_value"], FEMALES / (1 - FEMALES), rtol=5e-4)
    trace = SURVIVAL.sum() + 2 * FEMALES**2 + 2 * (1 - FEMALES) ** 2
    assert_allclose(ds["damping_ratio"], FACTOR / (trace - FACTOR), rtol=5e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("form", "stiff"), [("plus", False), ("unguarded", True)])
def test_two_sexes_in_continuous_time(form, stiff):
    model = two_sexes(HARMONIC[form], is_continuous=True, solver={"stiff": stiff})
    ds = sweep.run(model, observe=[GROWTH, INVASION], verify=True)
    assert_allclose([ds["growth_rate"], ds["invasion"]], FACTOR - 1, atol=2e-5)


@pytest.mark.exhaustive
def test_two_sexes_over_a_long_dt():
    seasons = np.array([0.2, 0.59, 1, 10])
    model = two_sexes(HARMONIC["plus"], is_continuous=True)
    ds = sweep.run(model, params={"guard": 1e-6}, grid={"season": seasons}, dt=20, observe=[GROWTH])
    assert_allclose(ds["growth_rate"], SURVIVAL.mean() + seasons - 1, rtol=2e-5, atol=2e-5)


@pytest.mark.thorough
def test_births_that_the_rarer_sex_limits():
    """Males limit births if they die sooner, so λ is their survival + 1. Otherwise the sexes are just equal."""
    model = two_sexes(lambda f, m, p: 2 * jnp.minimum(f, m))
    ds = sweep.run(model, grid={"males": [0.3, 0.5]}, observe=[GROWTH])
    assert_allclose(ds["growth_rate"], np.log([1.3, 1.5]), rtol=1e-5)
    assert_allclose(ds["f_stable"], [1 / 1.8, 0.5], rtol=1e-5)
    assert_allclose(ds["f_reproductive_value"], [0, 1], atol=1e-6)
    assert_allclose(ds["m_reproductive_value"], 1, rtol=1e-5)


@pytest.mark.exhaustive
def test_a_breeding_season_that_is_not_the_first_step():
    seasons = np.tile([0, 0, 0, 5.0], 30)
    numbers, logs = np.ones(2), []
    for season in seasons:
        numbers = SURVIVAL * numbers + season * 2 * numbers.prod() / numbers.sum()
        logs.append(np.log(numbers.sum()))
    invasion = {"invasion": {**INVASION["invasion"], "partition": ["season"]}}
    keys = {"params": {"season": {"series": seasons}}, "steps": 120, "verify": True}
    ds = sweep.run(two_sexes(HARMONIC["plus"]), observe=[GROWTH, invasion], **keys)
    assert_allclose([ds["growth_rate"], ds["invasion"]], (logs[-1] - logs[23]) / 96, atol=2e-5)
    at_the_mean = SURVIVAL.mean() + seasons.mean()
    assert float(ds["invasion_part"][0]) == pytest.approx(np.log(at_the_mean), abs=2e-5)


@pytest.mark.exhaustive
def test_an_invader_that_is_two_elements_beside_a_resident():
    def rates(state, p, t):
        resident, f, m = state["n"]
        births = 4 * f * m / (f + m + 1e-12) * resident / 2
        return {"n": jnp.stack([resident * (2 - resident - f - m), births / 2 - 0.5 * f, births / 2 - 0.7 * m])}

    model = sweep.Model(init=lambda p, rng: {"n": jnp.array([1.0, 0, 0])}, rates=rates, params={})
    ds = sweep.run(model, observe=[{"invasion": {"invader": ["n[1]", "n[2]"]}}], verify=True)
    assert float(ds["invasion"]) == pytest.approx(FACTOR - 1, abs=2e-5)


@pytest.mark.exhaustive
def test_an_allee_effect_is_not_taken_for_a_guard():
    model = two_sexes(HARMONIC["plus"])
    ds = sweep.run(model, params={"guard": 5, "K": 1e9}, observe=[INVASION])
    assert float(ds["invasion"]) == pytest.approx(np.log(0.5), abs=1e-5)
    with pytest.warns(sweep.SweepWarning, match="If the change comes from a guard"):
        ds = sweep.run(model, params={"guard": 1e-3, "K": 1e9}, observe=[INVASION])
    assert float(ds["invasion"]) == pytest.approx(np.log(0.5), abs=1e-5)


@pytest.mark.thorough
def test_an_allee_effect_in_tiny_units():
    def step(state, p, t, rng):
        return {"n": state["n"] * (0.5 + state["n"] / (state["n"] + p.half))}

    model = sweep.Model(init=lambda p, rng: {"n": 1000 * p.half}, step=step, params={"half": 5.0})
    with pytest.warns(sweep.SweepWarning, match="For 2 runs: .* as suits an Allee effect"):
        ds = sweep.run(model, grid={"half": [5, 5e-6, 5e-9]}, observe=["growth", {"invasion": {"invader": "n"}}])
    assert_allclose([ds["growth_rate"], ds["invasion"]], np.log(0.5), rtol=1e-5)


@pytest.mark.exhaustive
def test_finding_a_mate_in_tiny_units():
    model = two_sexes(lambda f, m, p: 2 * f * m / (m + p.guard))
    with pytest.warns(sweep.SweepWarning, match="For 2 runs: .* as suits an Allee effect"):
        ds = sweep.run(model, grid={"guard": [5e-6, 5e-9]}, observe=[INVASION])
    assert_allclose(ds["invasion"], np.log(0.5), rtol=1e-5)


@pytest.mark.exhaustive
def test_mating_that_the_first_residents_hide_is_named():
    def step(state, p, t, rng):
        births = state["food"] * HARMONIC["where"](state["f"], state["m"], p)
        return {"food": 1.0, "f": 0.5 * state["f"] + births / 2, "m": 0.3 * state["m"] + births / 2}

    model = sweep.Model(init=lambda p, rng: {"food": p.food, "f": 1.0, "m": 1.0}, step=step, params={"food": 0.0})
    with pytest.warns(sweep.SweepWarning, match="For 1 run: `invasion` may be wrong"):
        ds = sweep.run(model, grid={"food": [0, 0.1]}, observe=[INVASION])
    assert float(ds["invasion"][1]) == pytest.approx(np.log(FACTOR), abs=1e-5)


@pytest.mark.exhaustive
def test_a_low_power_of_the_density():
    def step(state, p, t, rng):
        return {"n": state["n"] * jnp.exp(2 * (1 - (state["n"] / p.K) ** 0.02))}

    model = sweep.Model(init=lambda p, rng: {"n": 1.0}, step=step, params={"K": 1.0})
    observe = ["growth", {"invasion": {"invader": "n"}}]
    ds = sweep.run(model, grid={"K": [1e-6, 1, 1e6]}, observe=observe, precision="float64")
    assert_allclose([ds["growth_rate"], ds["invasion"]], 2, rtol=2e-5)


@pytest.mark.thorough
def test_beverton_holt_in_any_units():
    model = sweep.Model(
        init=lambda p, rng: {"n": p.start},
        step=lambda state, p, t, rng: {"n": 2 * state["n"] / (1 + state["n"] / p.K)},
        params={"K": 1.0, "start": 1.0},
    )
    ds = sweep.run(model, grid={"K": [1e-24, 1e-15, 1e-12, 1, 1e15], "start": [0, 1e-16, 1]}, observe=["growth"])
    assert_allclose(ds["growth_rate"], np.log(2), rtol=1e-6)
