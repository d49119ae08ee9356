"""A mistake in a model gets an error or a flagged run, and whatever JAX can run, runs."""

import random
from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax.experimental.ode import odeint

import sweep
from tests.toy import stepping

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
W = jnp.array([1.0, 2, 3])
GENERATOR = np.random.default_rng(0)


def side_by_side(functions):
    """One sweep with a run for each function of t, which is far quicker than one sweep for each."""

    def step(x, p, t, rng):
        return jnp.select([p.which == i for i in range(len(functions))], [1.0 * f(t) for f in functions])

    model = stepping(step, which=sweep.Param(0, integer=True))
    return sweep.run(model, grid={"which": range(len(functions))}, steps=4)["x"].values[:, 1:].tolist()


def test_an_index_outside_its_array_flags_the_run_from_then_on():
    reads = [
        lambda t: W[t - 1],
        lambda t: W[::-1][-t],
        lambda t: (W[jnp.array([0, 0]) + t - 1] / 2).sum(),
        lambda t: jnp.take(jnp.array([1, 2, 3]), t - 1),
        lambda t: jnp.outer(W, W)[0, t - 1],
        lambda t: jnp.zeros(3).at[t - 1].set(t).sum(),
        lambda t: jnp.zeros((2, 3)).at[:, t - 1].add(t / 2).sum(),
        lambda t: jax.lax.dynamic_slice(jnp.arange(5.0), (t,), (2,))[0],
        lambda t: jnp.where(W[t - 1] > 0, t, 0),
        jax.jit(lambda t: W[t - 1]),
        lambda t: jax.lax.fori_loop(0, t, lambda i, _: W[i], 0.0),
        lambda t: jax.lax.scan(lambda _, i: (_, W[i + t - 1]), None, jnp.zeros(2, int))[1][0],
        lambda t: jax.lax.cond(t > 0, lambda: W[t - 1], lambda: 0.0),
        lambda t: jax.nn.relu(W[t - 1]),
        lambda t: jax.checkpoint(lambda t: W[t - 1])(t),
    ]
    with pytest.warns(sweep.SweepWarning, match=r"index was outside its array at .*test_users_models.py, line \d+"):
        np.testing.assert_array_equal(side_by_side(reads), [[1, 2, 3, np.nan]] * len(reads))


@pytest.mark.thorough
def test_an_index_that_is_guarded_or_has_a_mode_is_left_alone():
    reads = [
        lambda t: W.at[t - 1].get(mode="clip"),
        lambda t: W.at[t - 1].get(mode="fill", fill_value=3),
        lambda t: jnp.take(W, t - 1, mode="clip"),
        lambda t: jnp.zeros(3).at[t - 1].set(t - 3, mode="drop").sum() + 3,
        lambda t: jnp.where(t <= 3, W[t - 1], 3),
        lambda t: W[t - 1] * (t <= 3) + 3 * (t > 3),
        lambda t: jnp.where((t <= 3) & (W[t - 1] > 0), t, 3),
        lambda t: jnp.where(jnp.arange(5) < 3, W[jnp.arange(5)], 0)[jnp.minimum(t, 3) - 1],
        lambda t: jax.lax.cond(t <= 3, lambda: W[t - 1], lambda: 3.0),
        lambda t: jnp.interp(t, W, W),
        lambda t: (jnp.arange(5) < t).nonzero(size=3, fill_value=0)[0].max() + 1,
        lambda t: jnp.bincount(jnp.arange(1, 5) * (jnp.arange(4) < t) + 9 * (jnp.arange(4) >= t), length=4).sum(),
    ]
    assert side_by_side(reads) == [[1, 2, 3, 3]] * len(reads)


@pytest.mark.thorough
def test_in_an_array_state_only_the_runs_that_use_a_bad_index_are_flagged():
    def step(x, p, t, rng):
        is_read = (t <= 3) | (rng.uniform(8) < p.chance)
        return x + jnp.where(is_read, W[t - 1], 0) + 100 * is_read * (t > 3)

    keys = {"params": {"chance": 0.1}, "replicates": 200, "steps": 4, "observe": ["final"]}
    with pytest.warns(sweep.SweepWarning, match="index was outside"):
        ds = sweep.run(stepping(step, np.zeros(8), chance=0.0), **keys)
    draws = sweep.run(stepping(lambda x, p, t, rng: rng.uniform(8), np.zeros(8), chance=0.0), **keys)["x_final"]
    is_bad = (draws < 0.1).values.any(1)
    assert 50 < is_bad.sum() < 150
    np.testing.assert_array_equal(ds["status"] != 0, is_bad)
    np.testing.assert_array_equal(ds["x_final"][~is_bad], 6)


@pytest.mark.parametrize(
    ("change", "observe", "role"),
    [
        ({"init": lambda p, rng: {"x": W[p.i]}}, "final", "init"),
        ({"prepare": lambda p: {"w": W[p.i]}}, "final", "prepare"),
        ({"outputs": lambda s, p: {"w": W[p.i]}}, "final", "outputs"),
        ({"outputs": lambda s, p: {"w": W[p.i]}}, "trajectory", "outputs"),
        ({"events": {"e": lambda s, p, t: W[p.i] < 0}}, "e", "event e"),
        ({"measures": {"m": lambda s, p: W[p.i]}}, "m", "measure m"),
    ],
)
@pytest.mark.thorough
def test_every_function_of_a_model_is_watched(change, observe, role):
    model = replace(stepping(lambda x, p, t, rng: x, i=sweep.Param(0, integer=True)), **change)
    with pytest.warns(sweep.SweepWarning, match=f"For 1 run: in `{role}`, an index"):
        assert sweep.run(model, grid={"i": [2, 3]}, steps=1, observe=[observe])["status"].values.tolist() == [0, 2]


def test_a_stopped_run_takes_no_more_steps_to_go_wrong_in():
    model = replace(stepping(lambda x, p, t, rng: W[t - 1]), stop=lambda s, p, t: t >= 3)
    assert sweep.run(model, steps=5)["x"].values.tolist() == [0, 1, 2, 3, 3, 3]


def test_an_integer_that_wraps_round_is_an_overflow():
    with pytest.warns(sweep.SweepWarning, match="1 overflow.*whole number grew too large"):
        ds = sweep.run(stepping(lambda x, p, t, rng: 2 * x, start=1), steps=40)
    assert ds["x"].dropna("time").values.tolist() == [2**t for t in range(31)]


@pytest.mark.thorough
def test_a_bad_argument_of_a_draw_is_named_and_rounding_is_forgiven():
    def step(x, p, t, rng):
        return 1.0 * (rng.binomial(p.n, p.chance) > 9) + jnp.where(p.n < 0, rng.poisson(-1), 0)

    cases = {"over": {"chance": 1 + 3e-7}, "under": {"chance": -1e-8}, "n": {"n": 10.000002}, "bad": {"chance": 1.01}}
    with pytest.warns(sweep.SweepWarning, match="For 1 run: in `step`, rng.binomial got a bad argument: a probability"):
        ds = sweep.run(stepping(step, n=10.0, chance=1.0), grid={"case": {"cases": cases}}, steps=1, observe=["final"])
    np.testing.assert_array_equal(ds["x_final"], [1, 0, 1, np.nan])
    assert sweep.labels(ds["status"])[-1] == "out_of_domain"


def counting(calls=[]):  # noqa: B006
    calls.append(1)
    return len(calls)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, p, t, rng: np.random.normal(), "Draw from `rng`"),
        (lambda x, p, t, rng: np.random.poisson(1e-9), "Draw from `rng`"),
        (lambda x, p, t, rng: np.random.default_rng().normal(), "Draw from `rng`"),
        (lambda x, p, t, rng: GENERATOR.random() < 1e-9, "Draw from `rng`"),
        (lambda x, p, t, rng: random.random() < 1e-9, "Draw from `rng`"),
        (lambda x, p, t, rng: counting(), "keep what changes in the state"),
        (lambda x, p, t, rng: rng.poison(1), "line .* Did you mean 'poisson'.* uniform, normal.*rng.key"),
        (lambda x, p, t, rng: rng.normal(0, 1), r"mean \+ sd \* rng.normal"),
        (lambda x, p, t, rng: rng.normal(p.n).sum(), "structural=True"),
        (lambda x, p, t, rng: jnp.zeros(p.n).sum(), "structural=True"),
        (lambda x, p, t, rng: jnp.arange(p.n).sum(), "structural=True"),
        (lambda x, p, t, rng: W[: p.n].sum(), "structural=True"),
        (lambda x, p, t, rng: W[x < W].sum(), "jnp.where"),
        (lambda x, p, t, rng: [1, 2, 3][t], "jnp.asarray"),
        (lambda x, p, t, rng: np.ones(3)[t], "jnp.asarray"),
        (lambda x, p, t, rng: jnp.ones(2) @ [x, x], "Python list"),
        (lambda x, p, t, rng: jnp.sum([x, x]), "Python list"),
        (lambda x, p, t, rng: "many", "only numbers"),
    ],
)
def test_mistakes_say_what_to_do(step, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(stepping(step, n=sweep.Param(2, integer=True)), dry_run=True)


def test_seeded_numpy_constants_are_no_mistake_and_a_fixed_key_gets_a_warning():
    sweep.run(stepping(lambda x, p, t, rng: np.random.default_rng(1).normal()), dry_run=True)
    with pytest.warns(sweep.SweepWarning, match="every replicate gets the same numbers"):
        sweep.run(stepping(lambda x, p, t, rng: jax.random.normal(jax.random.key(0))), dry_run=True)


def test_time_to_on_an_array_says_what_to_do():
    with pytest.raises(sweep.SweepError, match=r"'x' is an array .* outputs=lambda"):
        sweep.run(stepping(lambda x, p, t, rng: x, start=W), observe=[{"time_to": {"variable": "x", "below": 1}}])


def by_odeint(x, p, t, rng):
    return odeint(lambda x, t, p: -p.r * x, x, jnp.array([0.0, 1.0]), p)[-1]


def by_diffrax(x, p, t, rng):
    term = diffrax.ODETerm(lambda t, x, p: -p.r * W[jnp.int32(t * 0)] * x)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.25, x, args=p).ys[-1]


def by_an_implicit_solver(x, p, t, rng):
    term, controller = diffrax.ODETerm(lambda t, x, _: -p.r * x), diffrax.PIDController(rtol=1e-5, atol=1e-5)
    return diffrax.diffeqsolve(term, diffrax.Kvaerno3(), 0, 1, None, x, stepsize_controller=controller).ys[-1]


def by_a_root_finder(x, p, t, rng):
    return optimistix.root_find(lambda y, _: jnp.log(y / x) + p.r, optimistix.Newton(1e-5, 1e-5), x / 2).value


def by_linear_algebra(x, p, t, rng):
    return jnp.linalg.solve(jax.scipy.linalg.expm(p.r * jnp.eye(2)), jnp.stack([x, x]))[0]


@pytest.mark.parametrize(
    "step",
    [
        by_odeint,
        by_diffrax,
        by_linear_algebra,
        by_a_root_finder,
        pytest.param(by_an_implicit_solver, marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_solvers_run_in_a_step(step):
    ds = sweep.run(stepping(step, start=1.0, r=1.0, plain=True), grid={"r": [0.1, 0.5]}, steps=2, observe=["final"])
    np.testing.assert_allclose(ds["x_final"], np.exp(-2 * ds["r"]), rtol=1e-4)


def test_a_solver_with_no_forward_derivative_says_so():
    with pytest.raises(sweep.SweepError, match="ForwardMode"):
        sweep.run(stepping(by_odeint, start=1.0, r=1.0), observe=["lyapunov"], dry_run=True)


@pytest.mark.thorough
def test_a_state_may_hold_keys_complex_numbers_and_containers():
    def step(state, p, t, rng):
        key, own = jax.random.split(state["key"])
        return {"key": key, "z": 1j * state["z"], "N": {"young": jax.random.normal(own), "old": state["N"]["old"] + 1}}

    init = lambda p, rng: {"key": rng.key(), "z": 1 + 0j, "N": {"young": 0.0, "old": W}}  # noqa: E731
    ds = sweep.run(sweep.Model(init=init, step=step, params={}), steps=2, replicates=3)
    assert set(ds) == {"status", "z_real", "z_imag", "N_young", "N_old"}
    assert ds["z_imag"][0].values.tolist() == [0, 1, 0]
    assert ds["N_old"][0, -1].values.tolist() == [3, 4, 5]
    assert np.unique(ds["N_young"][:, 1:]).size == 6
