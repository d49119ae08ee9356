"""Individual-based models: permutations, births into free slots, and populations that overflow or die out."""

import itertools
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sweep
from examples import rescue
from sweep.kernels.draws import Means, Rng, inversion
from sweep.kernels.draws.shuffling import shuffle
from sweep.kernels.runtime.lanes import broods
from tests.toy import stepping

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
KEY = np.uint32(1), np.uint32(2)
BIRTHS_BY_RUN = jax.jit(jax.vmap(sweep.births))
ARRIVALS_BY_RUN = jax.jit(jax.vmap(sweep.arrivals))


def is_uniform(orders):
    n = orders.shape[1]
    seen, counts = np.unique(orders, axis=0, return_counts=True)
    return seen.tolist() == list(map(list, itertools.permutations(range(n)))) and stats.chisquare(counts).pvalue > 1e-4


def test_every_permutation_is_equally_likely():
    assert is_uniform(np.asarray(jax.jit(lambda: Rng(KEY, 3).permutation(4, 24_000))()))
    assert [Rng(KEY, 3).permutation(n).tolist() for n in (0, 1)] == [[], [0]]


def test_tied_keys_leave_no_bias():
    words = np.random.default_rng(0).integers(2**32, size=(2, 60_000, 5), dtype=np.uint32)
    assert is_uniform(np.asarray(jax.jit(shuffle)((words[0] & 2**31, words[1]))))  # keys of one bit


@pytest.mark.thorough
@pytest.mark.parametrize("n", [2**16, 2**16 + 1])
def test_a_long_permutation_rises_as_often_as_it_falls(n):
    """The number of rises has the variance (n + 1) / 12. Ties left in their first order would add thousands."""
    order = np.asarray(jax.jit(lambda: Rng(KEY, 3).permutation(n))())
    np.testing.assert_array_equal(np.sort(order), np.arange(n))
    assert abs((np.diff(order) > 0).sum() - (n - 1) / 2) < 4 * math.sqrt((n + 1) / 12)


@pytest.mark.parametrize(("slots", "x64"), [(1, False), (7, True), (32, False), (500, False), (1100, True)])
@pytest.mark.parametrize("may_survive", [np.s_[:], np.s_[:0], np.s_[-1:], np.s_[-2:]], ids=str)
def test_the_kth_birth_gets_the_kth_free_slot(slots, x64, may_survive):
    random = np.random.default_rng(slots)
    alive = np.zeros((40, slots), bool)
    alive[:, may_survive] = (random.random((40, slots)) < random.random((40, 1)))[:, may_survive]
    offspring = random.poisson(random.random((40, 1)) * random.exponential(size=(40, slots)))
    with jax.enable_x64(x64):
        born = jax.device_get(BIRTHS_BY_RUN(alive, offspring))
        arrived = jax.device_get(ARRIVALS_BY_RUN(alive, offspring.sum(1)))
    for run in range(40):
        expected = np.arange(slots)
        is_new = np.zeros(slots, bool)
        for slot, parent in zip(np.flatnonzero(~alive[run]), np.repeat(expected, offspring[run]), strict=False):
            expected[slot], is_new[slot] = parent, True
        np.testing.assert_array_equal(born.parent[run], expected)
        for recruits in (born, arrived):
            np.testing.assert_array_equal(recruits.is_new[run], is_new)
            np.testing.assert_array_equal(recruits.alive[run], is_new | alive[run])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "slots", [pytest.param(50, marks=pytest.mark.exhaustive), 300]
)  # the runs lie along the last axis, and along the first
def test_a_brood_is_the_same_draw_as_any_other_poisson_count(slots):
    def step(state, p, t, rng):
        counts = rng.poisson(p.rate * jnp.linspace(0, 1, slots))
        return {"counts": counts, "N": sweep.births(jnp.zeros(slots, bool), counts > 0).alive.sum()}

    keys = {"grid": {"rate": [0.001, 1, 6, 40]}, "replicates": 64, "steps": 3}
    model = sweep.Model(init=lambda p, rng: {"counts": jnp.zeros(slots), "N": 0}, step=step, params={"rate": 1.0})
    plain = model.replace(step=lambda s, p, t, rng: s | {"counts": rng.poisson(p.rate * jnp.linspace(0, 1, slots))})
    with mock.patch.object(broods, "poisson", side_effect=broods.poisson, autospec=True) as shortcut:
        counts = sweep.run(model, **keys)["counts"]
    assert shortcut.called
    np.testing.assert_array_equal(counts, sweep.run(plain, **keys)["counts"])


def test_fill_takes_several_traits_of_any_shape():
    born = sweep.births(jnp.array([False, True, False]), jnp.array([0, 1, 0]))
    traits = {"age": jnp.array([4, 5, 6]), "genes": jnp.arange(9.0).reshape(3, 3)}
    filled = born.fill(traits, {"age": 0, "genes": traits["genes"][born.parent]})
    assert filled["age"].tolist() == [0, 5, 6]
    assert filled["genes"].tolist() == [[3, 4, 5], [3, 4, 5], [6, 7, 8]]
    assert born.fill(traits, -1)["genes"][:, 0].tolist() == [-1, 3, 6]
    with pytest.raises(sweep.SweepError, match="same axes"):
        born.fill(traits["genes"], traits["age"])
    with pytest.raises(sweep.SweepError, match=r"new values for \(\['age'\]\)"):
        born.fill(traits, {"age": 0})


def test_fill_takes_the_births_of_several_patches():
    born = jax.vmap(sweep.arrivals)(jnp.zeros((2, 3), bool), jnp.array([1, 2]))
    assert born.fill(jnp.zeros((2, 3)), 1).tolist() == [[1, 0, 0], [1, 1, 0]]
    with pytest.raises(sweep.SweepError, match="ending in the 3 slots"):
        born.fill(jnp.zeros(3), 1)


@pytest.mark.parametrize(("count", "message"), [(5, "needs 6"), *((bad, "not whole") for bad in (1.5, -1, np.inf))])
def test_faults_on_concrete_arrays_are_raised_at_once(count, message):
    alive = jnp.array([True, False, False])
    with pytest.raises(sweep.SweepError, match=message):
        sweep.births(alive, jnp.array([count, 0, 0]))
    with pytest.raises(sweep.SweepError, match=message):
        sweep.arrivals(alive, count)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p, rng: sweep.births(jnp.ones(3), jnp.ones(3)), "True or False for each slot"),
        (lambda p, rng: sweep.births(jnp.ones(3, bool), 2), "use sweep.arrivals"),
        (lambda p, rng: sweep.arrivals(jnp.ones(3, bool), jnp.ones(3)), "use sweep.births"),
        (lambda p, rng: rng.permutation(p.n), "structural=True"),
        (lambda p, rng: rng.permutation(jnp.ones(3)), "To shuffle an array"),
        (lambda p, rng: Means().permutation(3), 'prediction="filter"'),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(stepping(lambda x, p, t, rng: mistake(p, rng), n=3.0), steps=1)


@pytest.mark.parametrize("observer", ["growth", {"invasion": {"invader": "mass"}}], ids=str)
def test_observers_of_a_rare_population_are_refused(observer):
    def step(state, p, t, rng):
        mass = state["mass"]
        born = sweep.births(mass > 0, rng.poisson(mass))
        return {"mass": born.fill(0.9 * mass, 0.1 * mass[born.parent])}

    model = sweep.Model(init=lambda p, rng: {"mass": jnp.zeros(8).at[0].set(1)}, step=step, params={})
    with pytest.raises(sweep.SweepError, match=r"cannot pass through sweep\.births"):
        sweep.run(model, steps=4, observe=[observer])


@pytest.mark.thorough
def test_the_manuals_guards_leave_out_a_pick_from_nobody():
    def step(state, p, t, rng):
        alive, z = state["alive"], state["z"]
        mate = rng.choice(4, jax.nn.softmax(-200 * z, where=alive), 4)
        caught = rng.choice(4, alive / alive.sum())
        return {"alive": alive & (jnp.arange(4) != caught), "z": z, "mates": z[mate].sum(where=alive)}

    start = {"alive": np.arange(4) < 2, "z": np.ones(4), "mates": 0.0}
    ds = sweep.run(sweep.Model(init=lambda p, rng: start, step=step, params={}), steps=4)
    assert ds["mates"].values.ravel().tolist() == [0, 2, 1, 0, 0]


def test_a_draw_that_is_batched_on_only_some_operands_is_not_taken_for_a_brood():
    def is_brood(u, axis):
        draw = jax.vmap(lambda u, rate: inversion.poisson(u, rate, jax.lax.optimization_barrier), (axis, 0))
        (call,) = jax.make_jaxpr(draw)(u, np.ones((2, 5))).eqns
        return broods.is_brood_draw(call, {(2, 5)})

    assert is_brood(np.ones((2, 5)), 0)
    assert not is_brood(np.ones(5), None)


def chain_step(state, p, t, rng):
    alive = state["alive"]
    survives = alive & (rng.uniform(p.slots) < 0.6)
    return {"alive": sweep.births(survives, rng.poisson(alive * p.b / (1 + alive.sum() / 10))).alive}


CHAIN = sweep.Model(
    init=lambda p, rng: {"alive": sweep.arrivals(jnp.zeros(p.slots, bool), p.N0).alive},
    step=chain_step,
    outputs=lambda state, p: {"N": state["alive"].sum()},
    params={"slots": sweep.Param(48, structural=True), "N0": 2.0, "b": 0.7},
)


def chain_distribution(slots, steps):
    """The chances of each number in CHAIN, from its transition matrix. They lack the chance of passing `slots`."""
    N = np.arange(slots + 1)
    matrix = [np.convolve(stats.binom.pmf(N, n, 0.6), stats.poisson.pmf(N, 0.7 * n / (1 + n / 10)))[N] for n in N]
    return np.linalg.matrix_power(matrix, steps)[2]


@pytest.mark.thorough
def test_identical_individuals_follow_the_birth_death_chain_until_they_outgrow_their_slots():
    runs = 20_000
    with pytest.warns(sweep.SweepWarning, match="outgrew its 10 slots. Give it enough"):
        ds = sweep.run(CHAIN, grid={"slots": [10, 48]}, replicates=runs, steps=12, observe=["final"])
    for slots in (10, 48):
        final = ds["N_final"].sel(slots=slots).values
        chances = chain_distribution(slots, 12)[:16]
        counts = (final[:, None] == np.arange(len(chances))).sum(0)
        assert stats.chisquare([*counts, runs - counts.sum()], runs * np.r_[chances, 1 - chances.sum()]).pvalue > 1e-4
        np.testing.assert_array_equal(np.isnan(final), ds["status"].sel(slots=slots) != 0)
    assert (ds["status"].sel(slots=48) == 0).all()


@pytest.mark.thorough
def test_too_many_founders_and_bad_counts_are_flagged():
    with pytest.warns(sweep.SweepWarning, match="(?s)(?=.*outgrew its 48)(?=.*negative, not whole)"):
        ds = sweep.run(CHAIN, grid={"N0": [48, 49, 2.5, -1]}, params={"b": 0}, steps=1, observe=["final"])
    assert ds["status"].values.ravel().tolist() == [0, 1, 2, 2]


@pytest.mark.thorough
def test_an_overflow_is_flagged_even_if_all_then_die():
    def step(state, p, t, rng):
        return {"alive": sweep.births(state["alive"], state["alive"] * p.litter).alive & (p.litter < 0)}

    model = sweep.Model(init=lambda p, rng: {"alive": jnp.arange(8) < 2}, step=step, params={"litter": 1.0})
    with pytest.warns(sweep.SweepWarning, match="outgrew"):
        ds = sweep.run(model, grid={"litter": [3, 4]}, steps=1)
    assert ds["status"].values.ravel().tolist() == [0, 1]


@pytest.mark.exhaustive
def test_an_overflow_in_a_transition_names_it_plainly():
    def birth(state, p, index):
        alive = state["alive"] > 0
        return {"alive": 1.0 * sweep.arrivals(alive, 1).is_new}

    transitions = {"birth": sweep.Transition(lambda state, p, t: 50.0, birth)}
    model = sweep.Model(init=lambda p, rng: {"alive": jnp.zeros(3)}, transitions=transitions, params={})
    with pytest.warns(sweep.SweepWarning, match="in `transition 0: birth`, the population outgrew its 3 slots"):
        sweep.run(model, steps=1)


def mating_step(state, p, t, rng):
    """Each of `young` individuals has the trait of a parent, who is picked by a weight that the living share."""
    weights = state["alive"] * p.weight
    parent = rng.choice(p.slots, weights / abs(weights).sum(), p.slots)
    mate = rng.choice(state["alive"].sum(), size=p.slots)
    born = sweep.arrivals(jnp.zeros(p.slots, bool), p.young)
    z = born.fill(state["z"], (state["z"][parent] + state["z"][mate]) / 2)
    return {"alive": born.alive, "z": z, "others_alive": state["others_alive"], "caught": p.traps * parent}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "slots", [6, pytest.param(300, marks=pytest.mark.exhaustive)]
)  # the runs lie along the last axis, and along the first
def test_a_pick_from_nobody_fails_only_if_it_reaches_a_result(slots):
    model = sweep.Model(
        init=lambda p, rng: {
            "alive": jnp.arange(p.slots) < p.N0,
            "z": rng.normal((p.slots, 2)),
            "others_alive": jnp.arange(p.slots) < p.others,
            "caught": jnp.zeros(p.slots),
        },
        step=mating_step,
        params={"slots": sweep.Param(slots, structural=True), "N0": 3.0, "weight": 1.0}
        | dict.fromkeys(["young", "others", "traps"], 0.0),
    )
    cases = {
        "extinct": {"N0": 0},
        "thriving": {"young": 2},
        "born of nobody": {"N0": 0, "young": 1},
        "born of the unfit": {"weight": 0, "young": 1},
        "not finite": {"weight": 1e38, "N0": 6, "young": 1},
        "all negative": {"weight": -1, "young": 1},
        "caught in as many traps as there are slots": {"N0": 0, "traps": 1},
        "extinct beside another species": {"N0": 0, "others": 2},
    }
    with pytest.warns(sweep.SweepWarning, match="rng.choice got a bad argument"):
        ds = sweep.run(model, grid={"case": {"cases": cases}}, steps=3)
    assert ds["status"].values.ravel().tolist() == [0, 0, 2, 2, 2, 2, 2, 0]


def competition_step(state, p, t, rng):
    """Dieckmann & Doebeli's (1999) asexual model with sigma_K = 1, in steps of a quarter of a generation."""
    alive, x = state["alive"], state["x"]
    competitors = jnp.exp(-((x[:, None] - x) ** 2) / (2 * p.sigma_C**2)) @ alive
    capacity = 100 * jnp.exp(-(x**2) / 2)
    survives = alive & (rng.uniform(len(x)) > competitors / capacity / 4)
    born = sweep.births(survives, alive & (rng.uniform(len(x)) < 1 / 4))
    return {"alive": born.alive, "x": born.fill(x, x[born.parent] + 0.02 * rng.normal(len(x)))}


@pytest.mark.thorough
def test_a_population_branches_if_competition_is_narrower_than_the_resource():
    """Its variance passes that of two branches at rest, on its way to that of a continuum, 1 - sigma_C^2."""
    model = sweep.Model(
        init=lambda p, rng: {"alive": jnp.arange(256) < 50, "x": jnp.full(256, 0.5)},
        step=competition_step,
        params={"sigma_C": 1.0},
    )
    ds = sweep.run(model, grid={"sigma_C": [0.6, 1.3]}, replicates=4, steps=3000, observe=["final"])
    x = np.where(ds["alive_final"], ds["x_final"], np.nan)
    branched, single = np.nanvar(x, -1)
    two_branches = 0.6**2 / 2 * np.log(2 / 0.6**2 - 1)  # where the selection gradient on each is 0
    assert two_branches < branched.mean() < 1 - 0.6**2
    assert single.max() < 0.05
    assert abs(np.nanmean(x[1])) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
def test_rescue_agrees_with_the_reference_and_replays(precision):
    keys = {"grid": {"shift": [1.0, 4.0]}, "replicates": 8, "steps": 12, "precision": precision}
    ds = sweep.run(rescue.model, **keys, observe=["final", "extinction"], verify=True)
    assert (ds["status"] == 0).all()
    np.testing.assert_array_equal(ds["N_final"] == 0, [[False] * 8, [True] * 8])
    np.testing.assert_array_equal(np.isnan(ds["trait_final"]), ds["N_final"] == 0)  # nobody has no mean
    again = sweep.replay(ds, model=rescue.model, shift=1.0, replicate=slice(0, 3))
    np.testing.assert_array_equal(again["N"].isel(time=-1), ds["N_final"].sel(shift=1.0, replicate=slice(0, 3)))


CENSUSES = {"time": "t", "columns": {"N": "N"}}


@pytest.fixture
def counts(tmp_path):
    (tmp_path / "counts.csv").write_text("t,N\n1,3\n2,5\n3,0\n4,2\n")
    return str(tmp_path / "counts.csv")


def trapping_step(state, p, t, rng):
    """CHAIN, with one animal caught at random. Unless `is_guarded`, that is done even where none is left."""
    alive = state["alive"]
    caught = rng.choice(p.slots, alive / alive.sum())
    return chain_step(state, p, t, rng) | {"caught": jnp.where(alive.any() | (p.is_guarded == 0), caught, 0)}


TRAPPING = CHAIN.replace(
    init=lambda p, rng: CHAIN.init(p, rng) | {"caught": 0},
    step=trapping_step,
    params=CHAIN.params | {"is_guarded": 1.0},
)


@pytest.mark.thorough
def test_a_filter_is_flagged_if_some_particles_fail_and_verify_finds_no_mismatch(counts):
    observe = [{"log_likelihood": CENSUSES | {"data": counts, "particles": 200}}]
    cases = {"sound": {"b": 0.2}, "too many": {"b": 2.5, "N0": 8}, "nobody": {"b": 0.2, "is_guarded": 0}}
    keys = {"params": {"slots": 16, "N0": 4}, "grid": {"case": {"cases": cases}}, "steps": 4}
    with pytest.warns(sweep.SweepWarning, match="(?s)(?=.*outgrew its 16 slots)(?=.*rng.choice got a bad argument)"):
        ds = sweep.run(TRAPPING, **keys, observe=observe, verify=True)
    assert ds["status"].values.ravel().tolist() == [0, 1, 2]
    assert np.isnan(ds["log_likelihood"].values.ravel()).tolist() == [False, True, True]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("params", "cause"), [({"slots": 6}, "outgrew its 6 slots"), ({"is_guarded": 0}, "rng.choice got a bad argument")]
)
def test_a_fit_warns_of_particles_that_fail_at_its_estimate(counts, params, cause):
    keys = {"method": "mle", "prediction": "filter", "free": {"b": {"start": 0.7, "low": 0}}, "particles": 100}
    with pytest.warns(sweep.SweepWarning, match=f"some particles failed.*{cause}"):
        sweep.fit(TRAPPING, counts, **CENSUSES, **keys, params=params)
