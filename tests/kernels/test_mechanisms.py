"""The mechanisms of coexistence, against direct calculations with NumPy and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import sweep
from examples.lottery import model as lottery
from sweep.kernels.runtime.observers.partition.scenarios import Scenarios
from sweep.kernels.runtime.observers.partition.species import Resident

from .test_partition import LOTTERY, by_hand

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def invasion(**options):
    return [{"invasion": options}]


@pytest.mark.thorough
def test_the_storage_effect_and_relative_nonlinearity_of_the_lottery():
    observe = invasion(invader="share[invader]", residents="share[resident]", start=100,
                       partition={"E": "fecundity", "C": "crowding"})  # fmt: skip
    keys = {"grid": {"death": [0.2, 1]}, "steps": 2100, "paired": True}
    ds = sweep.run(lottery, observe=["trajectory", *observe], **keys)
    own, residents = ds["fecundity"].values.reshape(2, -1, 2)[0, 100:-1].astype(float).T

    def growth(E, C):
        return np.log(0.8 + 0.2 * E / C)

    expected = np.subtract(by_hand(growth, own, residents), by_hand(growth, residents, residents))
    mechanisms = ds["invasion_mechanism"].squeeze()
    assert_allclose(mechanisms[0, :3], expected[:3], atol=1e-6)
    assert_allclose(mechanisms[0, 3:], expected[3:], atol=1e-3)  # with the sampling error of the shuffles
    assert expected[4] > 0.05
    assert_allclose(mechanisms[1, 2:], 0, atol=1e-6)  # without overlapping generations, crowding acts alike on both
    assert_allclose(mechanisms.sum("part"), ds["invasion"].squeeze(), atol=1e-6)


@pytest.mark.thorough
def test_a_threshold_of_one_mechanism():
    """At their means, the invader's growth is log(1 - death + death E / C), and the resident's is 0."""
    observe = invasion(invader="x", residents="y", partition="E")
    keys = {"params": {"E": {"series": [1, 2], "beyond": "repeat"}}, "observe": observe, "steps": 10}
    search = {"parameter": "death", "between": [0, 1], "level": np.log(1.2)}
    ds = sweep.run(LOTTERY, threshold=search | {"of": "invasion_mechanism[baseline]"}, **keys)
    assert float(ds["threshold"]) == pytest.approx(0.4, abs=1e-3)
    for name, said in (("invasion_mechanism", r"as in invasion_mechanism\[E\]"), ("invasion_part[C]", "baseline, E")):
        with pytest.raises(sweep.SweepError, match=said):
            sweep.run(LOTTERY, threshold=search | {"of": name}, **keys)


def _perennial(young, adults, rain, crowding):
    return 0.3 * young + 3 * rain / crowding * adults, 0.4 * young + 0.5 * adults


def _community_step(state, p, t, rng):
    """Two annuals that limit themselves, and a perennial whose young are counted in a unit of their own."""
    rain, crowding = state["rain"], state["crowding"]
    annuals = state["annuals"] * (0.5 + jnp.array([1.6 * rain, 4 / rain]) / crowding) / (1 + state["annuals"])
    young, adults = _perennial(state["young"] / p.unit, state["adults"], rain, crowding)
    return {
        "annuals": annuals,
        "young": young * p.unit,
        "adults": adults,
        "rain": rain**0.6 * jnp.exp(0.7 * rng.normal()),
        "crowding": 1 + annuals.sum() / 2 + adults,
    }


COMMUNITY = sweep.Model(
    init=lambda p, rng: {"annuals": jnp.arange(2.0), "young": p.unit, "adults": 1.0, "rain": 1.0, "crowding": 3.0},
    step=_community_step,
    params={"unit": 1.0},
)


def _perennial_growth(rain, crowding, start):
    """The mean log growth of a product of matrices. A year's crowding may have several values, for as many products."""
    young, adults, logs = 1.0, 1.0, []
    for year in zip(rain, crowding, strict=True):
        young, adults = _perennial(young, adults, *year)
        total = young + adults
        young, adults = young / total, adults / total
        logs.append(np.log(total))
    return np.mean(logs[start:])


@pytest.mark.thorough
@pytest.mark.exhaustive
def test_several_residents_with_stages_and_weights_in_any_units():
    start, steps = 300, 2300
    options = {"invader": "annuals[0]", "partition": {"E": "rain", "C": "crowding"}, "start": start}
    observe = [
        "trajectory",
        *invasion(**options, residents=["annuals[1]", ["young", "adults"]], weights=[0.25, 1.5]),
        *invasion(**options, name="alone"),
    ]
    ds = sweep.run(COMMUNITY, observe=observe, grid={"unit": [1, 1e-9, 1e9]}, steps=steps, paired=True)
    ds = ds.squeeze()
    rain, crowding = (ds[name].values[0, :-1].astype(float) for name in ("rain", "crowding"))
    means = [np.full(steps, series[start:].mean()) for series in (rain, crowding)]

    counted = rain[start:], crowding[start:]
    invader = np.array(by_hand(lambda E, C: np.log(0.5 + 1.6 * E / C), *counted))
    annual = np.array(by_hand(lambda E, C: np.log(0.5 + 4 / E / C), *counted))
    annual[0] -= np.log1p(ds["annuals"].values[0, start:-1, 1].astype(float)).mean()  # which is not listed
    baseline = _perennial_growth(*means, start)
    own = [_perennial_growth(rain, means[1], start) - baseline, _perennial_growth(means[0], crowding, start) - baseline]
    # A shift in time takes away the covariance, and keeps the order of the years that the stages feel.
    rows = start + (np.arange(steps)[:, None] + np.arange(0, steps - start, 5)) % (steps - start)
    shifted = _perennial_growth(rain, crowding[rows], start)
    perennial = [baseline, *own, shifted - baseline - sum(own), _perennial_growth(rain, crowding, start) - shifted]

    expected = invader - 0.25 * annual - 1.5 * np.array(perennial)
    mechanisms = ds["invasion_mechanism"].values
    assert_allclose(mechanisms[0, :3], expected[:3], atol=3e-4)  # the measure of size matters at the two ends
    assert_allclose(mechanisms[0, 3:], expected[3:], atol=3e-3)
    assert_allclose(mechanisms[1:], mechanisms[[0, 0]], atol=1e-5)
    assert_allclose(ds["invasion_part"], ds["alone_part"], atol=1e-7)


def _twins_step(state, p, t, rng):
    """Two species that are alike in everything. The adults compete, and so may the young."""
    young, adults = state["young"], state["adults"]
    crowding = 1 + adults.sum() + p.by_young * young.sum()
    return {
        "young": 0.2 * young + 4 * state["rain"] * adults / crowding,
        "adults": 0.5 * young + 0.4 * adults,
        "rain": jnp.exp(0.8 * rng.normal()),
    }


TWINS = sweep.Model(
    init=lambda p, rng: {"young": jnp.ones(2), "adults": jnp.ones(2), "rain": 1.0},
    step=_twins_step,
    params={"by_young": 0.0},
)


def _twins(competition, by_young):
    observe = invasion(
        invader=["young[0]", "adults[0]"],
        residents=[["young[1]", "adults[1]"]],
        partition={"E": "rain", "C": competition},
    )
    return sweep.run(TWINS, observe=observe, params={"by_young": by_young}, steps=2000)


@pytest.mark.exhaustive
def test_no_mechanism_helps_a_twin_of_the_resident():
    ds = _twins("adults[1]", by_young=0)
    assert abs(ds["invasion_part"]).max() > 0.02
    assert_allclose(ds["invasion_mechanism"], 0, atol=3e-4)


@pytest.mark.exhaustive
def test_a_warning_names_a_resident_whose_other_stages_compete_too():
    with pytest.warns(sweep.SweepWarning, match=r"young\[1\] \+ adults\[1\] depend on the proportions"):
        _twins("adults[1]", by_young=1)
    assert_allclose(_twins(["young[1]", "adults[1]"], by_young=1)["invasion_mechanism"], 0, atol=3e-4)


def _gleaner(resource, temperature):
    return temperature * resource / (0.5 + resource) - 0.55


def _opportunist(resource, temperature):
    return 0.3 * resource * temperature**2 - 0.3


def _chemostat(resource, resident, temperature, time, xp=np):
    """The rates of the resource, the resident and the temperature, which both have a period of 4."""
    supply = 2 + 1.9 * xp.sin(xp.pi * time / 2)
    uptake = (_gleaner(resource, temperature) + 0.55) * resident
    warming = 3 * (1 + 0.5 * xp.sin(xp.pi * time / 2) - temperature)
    return 2 * (supply - resource) - uptake, resident * _gleaner(resource, temperature), warming


def _chemostat_rates(state, p, t):
    resource, (invader, resident) = state["R"] / p.unit, state["n"] / p.unit
    of_resource, of_resident, warming = _chemostat(resource, resident, state["T"], t, jnp)
    of_invader = invader * _opportunist(resource, state["T"])
    return {"R": of_resource * p.unit, "n": jnp.stack([of_invader, of_resident]) * p.unit, "T": warming}


@pytest.fixture(scope="module")
def chemostat_parts():
    """The invader's parts and the resident's, over the last cycle."""
    times = 96 + np.arange(400) / 100
    solution = solve_ivp(lambda t, y: _chemostat(*y, t), (0, 100), [1, 3, 1], t_eval=times, rtol=1e-9, atol=1e-12)
    resource, _, temperature = solution.y
    return [np.array(by_hand(growth, resource, temperature)) for growth in (_opportunist, _gleaner)]


@pytest.mark.thorough
@pytest.mark.parametrize("dt", [4, pytest.param(0.25, marks=pytest.mark.exhaustive)])
@pytest.mark.exhaustive
def test_a_fluctuating_resource_in_continuous_time_whatever_the_step(dt, chemostat_parts):
    """With a dt of 4, every record finds the same state."""
    model = sweep.Model(
        init=lambda p, rng: {"R": 1.0 * p.unit, "n": jnp.array([0, 3]) * p.unit, "T": 1.0},
        rates=_chemostat_rates,
        params={"unit": 1.0},
        dt=dt,
    )
    observe = invasion(invader="n[0]", residents=["n[1]"], partition=["R", "T"], start=round(60 / dt))
    ds = sweep.run(model, observe=observe, grid={"unit": [1, 1e9]}, steps=round(100 / dt))
    invader, resident = chemostat_parts
    assert min(abs(invader - resident)[[0, 1, 2, 4]]) > 0.01
    for found, expected in ((ds["invasion_part"], invader), (ds["invasion_mechanism"], invader - resident)):
        assert_allclose(found[:, :3], [expected[:3]] * 2, atol=2e-5)
        assert_allclose(found[:, 3:], [expected[3:]] * 2, atol=2e-3)


@pytest.mark.exhaustive
def test_a_resource_that_flows_stays_at_its_mean_within_a_step():
    def rates(state, p, t):
        resource = state["R"]
        return {
            "R": p.speed * (2 + 1.9 * jnp.sin(jnp.pi * t / 10) - resource),
            "N": state["N"] * (resource / (1 + resource) - 0.5),
        }

    model = sweep.Model(init=lambda p, rng: {"R": 2.0, "N": 0.0}, rates=rates, params={"speed": 20.0})
    ds = sweep.run(model, observe=invasion(invader="N", partition="R"), grid={"speed": [2, 20]}, steps=100)
    amplitude = 1.9 / np.hypot(1, np.pi / 10 / ds["speed"].values)
    assert_allclose(ds["invasion_part"][:, 0], 1 / 6, atol=1e-5)
    assert_allclose(ds["invasion_part"][:, 1], 1 / 3 - 1 / np.sqrt(9 - amplitude**2), atol=1e-5)


@pytest.mark.parametrize("has_stages", [False, True])
def test_a_shuffle_reads_all_of_the_counted_time_once(has_stages):
    scenarios = Scenarios(quantities=3, since=7, steps=60, has_stages=has_stages)
    for rows, offsets, following in zip(scenarios.orders, *scenarios.shifts, strict=True):
        read = np.bincount(rows[7:], 1 - offsets[7:], 60) + np.bincount(following[7:], offsets[7:], 60)
        assert_allclose(read, np.arange(60) >= 7)


def test_a_short_dt_does_not_shorten_the_blocks_of_a_shuffle():
    scenarios = Scenarios(quantities=2, since=0, steps=10**5, has_stages=True, is_continuous=True)
    assert 32 < np.count_nonzero(np.diff(scenarios.orders[1]) != 1) < 64


def _ricker_step(state, p, t, rng):
    return {"n": state["n"] * jnp.exp(jnp.array([1, 1, p.r]) * p.rain - state["n"].sum())}


RICKERS = sweep.Model(
    init=lambda p, rng: {"n": jnp.array([0, 1, p.first])}, step=_ricker_step, params={"r": 1, "first": 1, "rain": 1}
)
_RAIN = {"rain": {"series": [0.5, 1.5], "beyond": "repeat"}}


@pytest.mark.thorough
def test_warnings_name_a_resident_that_is_absent_or_dying_out():
    def run(residents):
        observe = invasion(invader="n[0]", residents=residents, partition="rain")
        return sweep.run(RICKERS, observe=observe, params=_RAIN | {"r": 0.9}, grid={"first": [0, 1]}, steps=200)

    with pytest.warns(sweep.SweepWarning) as caught:
        mechanisms = run(["n[1]", "n[2]"])["invasion_mechanism"]
    said = " ".join(str(warning.message) for warning in caught)
    assert "resident n[2] is at zero" in said and "resident n[2] is still growing or declining" in said
    assert "n[1]" not in said
    assert mechanisms[0].isnull().all()
    assert_allclose(run(["n[1]"])["invasion_mechanism"], 0, atol=1e-6)


def _pulse(state, p, t, rng):
    """Adults breed at the end of each season, by the resource that is then left."""
    young, adults = state["young"], state["adults"]
    return state | {"young": young + adults * state["R"], "R": state["R"] + jnp.exp(0.3 * rng.normal())}


def _season(state, p, t):
    young, adults = state["young"], state["adults"]
    maturing = jnp.where(t % 1 < 0.3, 3, 0.5) * p.warmth * state["R"] * young
    return {"R": 1 - state["R"] * adults.sum(), "young": -maturing - young, "adults": maturing - adults}


@pytest.mark.exhaustive
def test_the_reference_implementation_agrees_on_stages_with_rates_and_a_step():
    model = sweep.Model(
        init=lambda p, rng: {"young": jnp.ones(2), "adults": jnp.ones(2), "R": 1.0},
        rates=_season,
        step=_pulse,
        params={"warmth": 1.0},
    )
    observe = invasion(
        invader=["young[0]", "adults[0]"], residents=[["young[1]", "adults[1]"]], partition=["warmth", "R"], start=1
    )
    warmth = {"series": [0.5, 1, 2], "beyond": "repeat"}
    ds = sweep.run(model, observe=observe, params={"warmth": warmth}, steps=4, verify=True)
    assert np.isfinite(ds["invasion_mechanism"]).all()


@pytest.mark.exhaustive
def test_verify_finds_a_fault_in_a_residents_growth(monkeypatch):
    right = Resident.project
    monkeypatch.setattr(Resident, "project", lambda *arguments: 1.001 * right(*arguments))
    observe = invasion(invader="n[0]", residents=["n[2]"], partition="rain")
    with pytest.raises(sweep.SweepError, match=r"the growth of n\[2\]"):
        sweep.run(RICKERS, observe=observe, params=_RAIN, steps=10, verify=True)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"residents": ["x"]}, "part of the invader"),
        ({"residents": ["y", "y"]}, "List each resident once"),
        ({"residents": ["E"]}, "Unknown resident"),
        ({"residents": []}, "empty"),
        ({"residents": {"b": "y"}}, "list 1 to 32 species"),
        ({"weights": [1]}, "list the `residents` too"),
        ({"residents": "y", "weights": [1, 1]}, r"one number for each of the residents \(y\)"),
        ({"residents": "y", "weights": [-1]}, "none below 0"),
        ({"residents": "y", "weights": [0]}, "not all 0"),
        ({"residents": "y", "weights": ["half"]}, "weights"),
    ],
)
def test_bad_residents_and_weights(options, said):
    with pytest.raises(sweep.SweepError, match=said):
        sweep.run(LOTTERY, observe=invasion(invader="x", partition="E", **options), steps=200)


def test_residents_need_a_partition():
    with pytest.raises(sweep.SweepError, match="needs a `partition`"):
        sweep.run(LOTTERY, observe=invasion(invader="x", residents="y"), steps=200)
