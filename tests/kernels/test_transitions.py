"""Transitions against closed forms, recursions and linear algebra."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, linalg, stats

import sweep
from examples.extinction import model as logistic
from examples.outbreak import model as sir
from sweep import Transition
from sweep.kernels.draws import xoroshiro
from sweep.kernels.draws.inversion import exponential
from sweep.kernels.runtime.dynamics.transitions import selection


def of_one_variable(start=1.0, params=None, **rates):
    """`up` and `down` are rates, as functions of (N, p, t)."""
    changes = {"up": 1, "down": -1}
    transitions = {
        name: Transition(lambda state, p, t, rate=rate: rate(state["N"], p, t), {"N": changes[name]})
        for name, rate in rates.items()
    }
    return sweep.Model(init=lambda p, rng: {"N": start}, transitions=transitions, params=params or {})


linear = of_one_variable(up=lambda N, p, t: 1.3 * N, down=lambda N, p, t: N)
GONE = {"time_to": {"variable": "N", "below": 0.5}}


def kendall(t, counts=400, birth=1.3, death=1):
    """The chance of each number at time t, from one individual (Kendall 1948)."""
    growth = np.exp((birth - death) * t)
    extinct = death * (growth - 1) / (birth * growth - death)
    ratio = birth / death * extinct
    return np.append(extinct, (1 - extinct) * (1 - ratio) * ratio ** np.arange(counts - 1))


def p_value(values, chances):
    """Of a chi-squared test, with the rare values pooled."""
    observed = np.bincount(np.asarray(values, int), minlength=len(chances))
    expected = chances * observed.sum()
    is_common = expected > 10
    observed = np.append(observed[is_common], observed[~is_common].sum())
    expected = np.append(expected[is_common], max(len(values) - expected[is_common].sum(), 1e-6))
    return stats.chisquare(observed, expected, sum_check=False).pvalue


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.thorough)])
def test_linear_births_and_deaths_have_kendalls_distribution(precision):
    ds = sweep.run(linear, steps=4, dt=0.75, replicates=200_000, observe=["trajectory", GONE], precision=precision)
    for time in (0.75, 3):
        assert p_value(ds["N"].sel(time=time), kendall(time)) > 1e-3
    times = ds["time_to"].values[~ds["time_to_censored"].values]
    assert stats.kstest(times, np.vectorize(lambda t: kendall(t, 2)[0] / kendall(3)[0])).pvalue > 1e-3
    assert sweep.risk(ds, times=[0.1])["risk"].item() == pytest.approx(kendall(0.1)[0], rel=0.03)


@pytest.mark.thorough
def test_a_summary_counts_an_event_by_the_step_after_it():
    ds = sweep.run(linear, steps=4, dt=0.75, replicates=50_000, observe=[GONE], summary=True)
    exact = [kendall(time)[0] for time in 0.75 * np.arange(5)]
    np.testing.assert_allclose(sweep.risk(ds)["risk"], exact, atol=0.008)
    with pytest.raises(sweep.SweepError, match="counts events only by the times"):
        sweep.risk(ds, times=[0.1])


SEASONS = {
    "a wave": lambda t, xp: 30 * (1 + xp.sin(2 * np.pi * t)),
    "four waves to a step": lambda t, xp: 8 * (1 - xp.cos(4 * np.pi * t)),
    "a short pulse": lambda t, xp: xp.where(abs(t % 2 - 0.613) < 0.001, 4000.0, 0.0),
}


@pytest.mark.parametrize("season", SEASONS)
@pytest.mark.thorough
def test_seasonal_immigration_and_death_gives_a_poisson_number(season):
    arriving = SEASONS[season]
    model = of_one_variable(0, up=lambda N, p, t: arriving(t, jnp), down=lambda N, p, t: 0.5 * N)
    ds = sweep.run(model, steps=2, dt=2, replicates=30_000)
    times = (np.arange(400_000) + 0.5) * 1e-5
    mean = 4 * np.mean(arriving(times, np) * np.exp(-0.5 * (4 - times)))
    assert p_value(ds["N"].sel(time=4), stats.poisson.pmf(np.arange(300), mean)) > 1e-3
    assert ds["N"].sel(time=4).mean() == pytest.approx(mean, abs=4 * (mean / 30_000) ** 0.5)


@pytest.mark.thorough
def test_a_series_holds_over_each_step_and_a_pulse_follows_it():
    model = replace(
        of_one_variable(0, {"a": 0.0}, up=lambda N, p, t: p.a),
        step=lambda state, p, t, rng: {"N": rng.binomial(state["N"], 0.5)},
    )
    ds = sweep.run(model, params={"a": {"series": [40, 0, 8]}}, steps=3, replicates=30_000)
    for step, mean in {1: 20, 2: 10, 3: 9}.items():
        assert p_value(ds["N"].sel(time=step), stats.poisson.pmf(np.arange(99), mean)) > 1e-3


def final_sizes(people, R0):
    """The chance of each number ever infected, by following the chances through the states (S, I)."""
    chance = np.zeros((people, people + 2))
    chance[people - 1, 1] = 1
    for S in reversed(range(people)):
        infecting = R0 * S / (R0 * S + people)
        for infected in range(people, 0, -1):
            chance[S, infected - 1] += chance[S, infected] * (1 - infecting)
            chance[S - 1, infected + 1] += chance[S, infected] * infecting
    return np.append(0, chance[::-1, 0])


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
@pytest.mark.thorough
def test_the_final_size_of_an_epidemic(precision):
    keys = {"params": {"N": 30, "R0": 2}, "replicates": 100_000, "precision": precision}
    ds = sweep.run(sir, observe=["final"], **keys)
    assert p_value(30 - ds["S_final"], final_sizes(30, 2)) > 1e-3
    assert not ds["cases_final"].any()


@pytest.mark.thorough
def test_counts_add_up_and_come_to_rest_and_the_peak_is_between_steps():
    ds = sweep.run(sir, params={"N": 200}, replicates=600, steps=80, observe=["trajectory", "max"])
    np.testing.assert_array_equal(ds["cases"][:, 1:], -ds["S"].diff("time"))
    assert (ds["I_max"] >= ds["I"].max("time")).all()
    assert (ds["I_max"] > ds["I"].max("time")).mean() > 0.4
    np.testing.assert_array_equal(ds["cases_max"], ds["cases"].max("time"))


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
@pytest.mark.thorough
def test_the_mean_time_to_extinction(precision):
    K, birth, death = 8, 1.5, 1.0
    N = np.arange(1, 80)
    up, down = birth * N * (N < 79), death * N + (birth - death) * N**2 / K
    generator = np.diag(-up - down) + np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    exact = np.linalg.solve(generator, -np.ones(len(N)))[K - 1]
    params = {"K": K, "b": birth, "d": death}
    ds = sweep.run(logistic, params=params, steps=1000, replicates=50_000, observe=["extinction"], precision=precision)
    assert not ds["extinction_censored"].any()
    assert ds["extinction"].mean() == pytest.approx(exact, abs=4 * float(ds["extinction"].std()) / 50_000**0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(("steps", "rate"), [(1, 1.2e7), (100_000, 120.0)])
def test_the_clock_does_not_stall_over_ten_million_transitions_in_float32(steps, rate):
    model = of_one_variable(0, up=lambda N, p, t: rate)
    halfway = {"time_to": {"variable": "N", "above": 6e6}}
    ds = sweep.run(model, steps=steps, replicates=16, observe=["final", halfway], solver={"max_steps": 10**8})
    assert ds["N_final"].values.mean(dtype=float) == pytest.approx(1.2e7, abs=4 * (1.2e7 / 16) ** 0.5)
    assert ds["time_to"].mean() == pytest.approx(steps / 2, rel=4 / (6e6 * 16) ** 0.5)


def test_a_wait_is_fine_enough_for_a_rare_transition():
    words = np.geomspace(2, 2**32 - 2**12, 10_000).astype(np.uint32)
    exact = -np.log1p(-(words // 2 + 0.5) / 2**31)
    np.testing.assert_allclose(exponential(jnp.asarray(words))[exact < 5], exact[exact < 5], rtol=1e-5)


@pytest.mark.parametrize("shape", [(), (5,), (40, 3), (3, 50), (1100,)])
def test_each_transition_gets_its_share_of_the_words_however_small(shape):
    random = np.random.default_rng(len(shape))
    array = np.float32(random.uniform(0, 1, shape) * (random.uniform(0, 1, shape) < 0.7) + (not shape))
    rates = {"array": array, "rare": np.float32(3e-8 * array.sum()), "never": np.float32(0), "last": array.sum()}
    flat = np.concatenate([np.ravel(rate) for rate in rates.values()]).astype(float)
    fires = jax.jit(jax.vmap(lambda word: selection.which_fires(rates, np.float32(flat.sum()), word)))
    # Each transition's first word, by bisection.
    low, high = np.full(len(flat) + 1, -1), np.full(len(flat) + 1, 2**32 - 1)
    for _ in range(33):
        middle = (low + high + 1) // 2
        has_come = np.asarray(fires(middle.astype(np.uint32))) >= np.arange(len(flat) + 1)
        low, high = np.where(has_come, low, middle), np.where(has_come, middle, high)
    shares = np.diff(high) / 2**32 * selection.PADDING
    np.testing.assert_allclose(shares, flat / flat.sum(), rtol=1e-6, atol=2**-31)
    assert not shares[flat == 0].any()


def test_the_generators_words_are_even_and_independent():
    state = tuple(np.random.default_rng(0).integers(2**32, size=(2, 200_000), dtype=np.uint32))
    first, state = xoroshiro.next_word(state)
    second, state = xoroshiro.next_word(state)
    third, _ = xoroshiro.next_word(state)
    assert p_value((first >> 29) * 64 + (second >> 29) * 8 + (third >> 29), np.full(512, 1 / 512)) > 1e-3


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*changes too fast")
def test_leaps_tend_to_the_exact_distribution():
    def distance(substeps):
        solver = {"method": "leap", "substeps": substeps}
        ds = sweep.run(linear, steps=1, dt=2, replicates=200_000, observe=["final"], solver=solver)
        return abs(np.bincount(ds["N_final"].astype(int), minlength=400) / 200_000 - kendall(2)).sum() / 2

    coarse, finer, finest = map(distance, (4, 16, 256))
    assert coarse > 2.5 * finer > 0.02
    assert finest < 0.005


MOVES = np.array([[0, 1.0, 0.2], [0, 0, 0.5], [2.0, 0.1, 0]])


def _move(state, p, index):
    source, target = index
    return {"n": jnp.zeros(3).at[source].add(-1).at[target].add(1)}


patches = sweep.Model(
    init=lambda p, rng: {"n": jnp.array([40, 0, 0]), "food": 7, "eaten": 0},
    transitions={
        "move": Transition(lambda state, p, t: p.scale * state["n"][:, None] * MOVES, _move, count="moves"),
        "meal": Transition(lambda state, p, t: p.scale * state["n"] * (state["food"] > 0), {"food": -1, "eaten": 1}),
    },
    params={"scale": 1.0},
)
WHERE_ONE_IS = linalg.expm(MOVES - np.diag(MOVES.sum(1)))[0]


@pytest.mark.thorough
def test_individuals_that_move_by_themselves_are_binomial_in_each_patch():
    ds = sweep.run(patches, steps=1, replicates=20_000, observe=["final"])
    for patch, chance in enumerate(WHERE_ONE_IS):
        assert p_value(ds["n_final"][:, patch], stats.binom.pmf(np.arange(41), 40, chance)) > 1e-3
    moves = ds["moves_final"].values
    np.testing.assert_array_equal(moves.sum(1) - moves.sum(2), ds["n_final"] - [40, 0, 0])


@pytest.mark.thorough
def test_no_leap_takes_more_than_there_is():
    with pytest.warns(sweep.SweepWarning, match="changes too fast"):
        ds = sweep.run(patches, params={"scale": 30}, steps=5, replicates=500, solver={"method": "leap", "substeps": 1})
    assert ds["n"].min() == 0
    assert (ds["n"].sum("n_dim_0") == 40).all()
    assert (ds["food"][:, 1:] == 0).all()
    assert (ds["eaten"][:, 1:] == 7).all()


@pytest.mark.thorough
def test_the_mean_equations_agree_with_scipy():
    def rates(t, y):
        S, infected, _ = y
        return -1.5 * S * infected / 763, 1.5 * S * infected / 763 - 0.5 * infected, 1.5 * S * infected / 763

    S, infected, cases = integrate.solve_ivp(rates, (0, 20), [762, 1, 0], t_eval=range(21), rtol=1e-10, atol=1e-10).y
    ds = sweep.run(sir, params={"N": 763, "R0": 3, "gamma": 0.5}, steps=20, solver={"method": "mean"})
    np.testing.assert_allclose([ds["S"], ds["I"], ds["cases"]], [S, infected, np.diff(cases, prepend=0)], rtol=3e-5)


@pytest.mark.thorough
def test_the_mean_of_moves():
    model = replace(patches, transitions={"move": patches.transitions["move"]})
    ds = sweep.run(model, steps=1, observe=["final"], solver={"method": "mean"})
    np.testing.assert_allclose(ds["n_final"], 40 * WHERE_ONE_IS, rtol=1e-5)


@pytest.mark.thorough
def test_the_lyapunov_exponent_is_that_of_the_mean_equations():
    """At K, the slope of the logistic equation is d - b. Most of these runs die out."""
    ds = sweep.run(logistic, params={"K": 3, "b": 1.5, "d": 1}, steps=40, replicates=4, observe=["lyapunov"])
    np.testing.assert_allclose(ds["lyapunov"], -0.5, rtol=1e-4)


@pytest.mark.thorough
def test_a_run_is_the_same_in_any_company_and_whatever_is_observed():
    keys = {"replicates": 150, "paired": True, "steps": 60, "seed": 3}
    whole = sweep.run(sir, grid={"N": [20, 3000, 200]}, observe=["trajectory", "final", "over"], **keys)
    alone = sweep.run(sir, grid={"N": [200]}, observe=["trajectory", "final", "over"], batch_size=37, **keys)
    xr.testing.assert_equal(whole.sel(N=[200]), alone)
    retired = sweep.run(sir, grid={"N": [20, 3000, 200]}, observe=["final", "over"], **keys)
    xr.testing.assert_equal(retired, whole[list(retired.data_vars)])


@pytest.mark.thorough
def test_a_run_goes_no_further_than_its_only_event():
    """It would need e^50 transitions to reach the end of the step. The wait for each birth is exponential."""
    model = of_one_variable(up=lambda N, p, t: N)
    ds = sweep.run(model, steps=1, dt=50, replicates=4000, observe=[{"time_to": {"variable": "N", "above": 99}}])
    assert ds["time_to"].mean() == pytest.approx(np.sum(1 / np.arange(1, 100)), abs=0.08)


@pytest.mark.parametrize(
    ("model", "solver", "cause"),
    [
        (of_one_variable(5, down=lambda N, p, t: N - 2.5), {}, "the transition 'down' is negative"),
        (of_one_variable(up=lambda N, p, t: 9 * N**2), {}, r"more than solver.max_steps=100,000 .* `stop`"),
        *(
            pytest.param(*case, marks=pytest.mark.thorough)
            for case in [
                (of_one_variable(up=lambda N, p, t: 0.5 - t), {}, "the transition 'up' is negative"),
                (of_one_variable(up=lambda N, p, t: jnp.log(-N)), {"method": "leap"}, "'up' is negative, infinite or"),
                (of_one_variable(up=lambda N, p, t: -N), {"method": "mean"}, "the transition 'up' is negative"),
                (of_one_variable(2.0**24 - 9, up=lambda N, p, t: 50.0), {}, "float32 cannot count in ones"),
                (of_one_variable(up=lambda N, p, t: 9 * jnp.ones(2)[N.astype(int)]), {}, "in `transitions`, .*index"),
            ]
        ),
    ],
)
def test_a_run_that_cannot_go_on_is_flagged(model, solver, cause):
    with pytest.warns(sweep.SweepWarning, match=cause):
        ds = sweep.run(model, steps=9, replicates=2, observe=["final"], solver=solver)
    assert (ds["status"] > 0).all()
    assert ds["N_final"].isnull().all()


def _with_change(change, rate=lambda state, p, t: 1.0, **more):
    transitions = {"one": Transition(rate, change, **more)}
    return sweep.Model(init=lambda p, rng: {"N": 1.0, "n": jnp.ones(3)}, transitions=transitions, params={})


@pytest.mark.parametrize(
    ("make", "keys", "message"),
    [
        (lambda: _with_change({"NN": 1}), {}, "Unknown variable, changed by the transition 'one': 'NN'. Did you mean"),
        (lambda: _with_change(lambda state, p, i: {"M": 1}), {"solver": {"method": "mean"}}, "Unknown variable, chang"),
        (lambda: _with_change({"n": 1}), {}, r"changes 'n', of shape \(3,\), by something of shape \(\).*n\[0\]"),
        (lambda: _with_change({"N": lambda state, p: 1}), {}, r"give one function \(state, p, index\)"),
        (lambda: _with_change(lambda state, p, i: 1), {}, "returned int. Return a dict"),
        (lambda: _with_change({"N": 1}, lambda state, p, t: None), {}, "The rate of the transition 'one' is None"),
        (lambda: _with_change({"N": 1}, 0.5), {}, "rate is a function"),
        (lambda: _with_change({"N": 1}, count="N"), {}, "'N' is a variable of `init`"),
        (lambda: replace(linear, rates=lambda state, p, t: state), {}, "`rates` or `transitions`, and not both"),
        (lambda: replace(linear, transitions=list(linear.transitions.values())), {}, "Give `transitions` as a dict"),
        (lambda: linear, {"solver": {"method": "tau"}}, "exact, leap, mean"),
        (lambda: linear, {"solver": {"method": "leap", "locate": True}}, "Leaps have no times between them"),
        (lambda: linear, {"solver": {"max_history": 99}}, "is for a model with `delays`"),
    ],
)
def test_a_mistake_is_named(make, keys, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(make(), dry_run=True, **keys)


def test_a_change_its_order_and_its_count_are_part_of_the_models_identity():
    up, down = linear.transitions.values()
    edits = [
        {"up": up, "down": down},
        {"down": down, "up": up},
        {"up": replace(up, change={"N": 2}), "down": down},
        {"up": replace(up, count="a"), "down": replace(down, count="b")},
        {"up": replace(up, count="b"), "down": replace(down, count="a")},
    ]
    prints = {sweep.run(replace(linear, transitions=edit), dry_run=True).attrs["fingerprint"] for edit in edits}
    assert len(prints) == len(edits)
