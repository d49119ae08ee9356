"""Models that the optimised engine once computed wrongly, with no warning. Expected values are worked out by hand."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import cond, fori_loop, while_loop

import sweep
from tests.release.faulty_0_2_0 import halving, looping
from tests.toy import stepping

from .test_users_models import W, side_by_side

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def test_a_flow_does_not_see_what_the_step_after_it_changes():
    np.testing.assert_allclose(np.log(sweep.run(halving)["N"]), [0, 1, 1.5, 1.75], atol=1e-5)


def test_a_loop_does_not_see_what_its_own_step_changes():
    assert sweep.run(looping, grid={"a": [0, 1]})["N"][:, -1].values.tolist() == [9, 18]


@pytest.mark.thorough
def test_an_inner_loop_does_not_see_the_outer_ones_next_count():
    def step(x, p, t, rng):
        return fori_loop(0, p.n, lambda k, total: total + fori_loop(0, k, lambda j, u: u + 1.0, 0.0), 0.0)

    ds = sweep.run(stepping(step, n=sweep.Param(0, integer=True)), grid={"n": range(5)}, steps=1, observe=["final"])
    assert ds["x_final"].values.tolist() == [0, 0, 1, 3, 6]


@pytest.mark.thorough
def test_a_rolled_state_has_a_derivative():
    """Moving everyone along a ring keeps their number, so it grows by r."""
    model = stepping(lambda x, p, t, rng: p.r * (x + jnp.roll(x, 1)) / 2, np.ones(4), r=1.0)
    observe = ["lyapunov", {"invasion": {"invader": "x"}}]
    ds = sweep.run(model, grid={"r": [0.5, 1.1]}, steps=60, observe=observe)
    np.testing.assert_allclose([ds["lyapunov"], ds["invasion"]], [np.log([0.5, 1.1])] * 2, atol=1e-4)


@pytest.mark.thorough
def test_a_rolled_state_goes_through_the_stiff_solver():
    model = sweep.Model(
        init=lambda p, rng: {"x": np.array([1.0, 0.0])},
        rates=lambda state, p, t: {"x": p.k * (jnp.roll(state["x"], 1) - state["x"])},
        params={"k": 1.0},
    )
    ds = sweep.run(model, grid={"k": [0.5, 1000]}, steps=1, solver={"stiff": True}, observe=["final"])
    np.testing.assert_allclose(ds["x_final"][:, 0], (1 + np.exp(-2 * ds["k"])) / 2, rtol=1e-4)


@pytest.mark.parametrize("grid", [{}, {"a": [1, 2]}], ids=["shared", "each run's own"])
@pytest.mark.thorough
def test_loops_of_several_lengths_under_the_authors_vmap(grid):
    def step(x, p, t, rng):
        n = p.a * W
        return jax.vmap(lambda i: fori_loop(i, 3, lambda k, total: total + n[k], 0.0))(jnp.arange(3)) / p.a

    ds = sweep.run(stepping(step, np.zeros(3), a=1.0), grid=grid, steps=1, observe=["final"])
    assert (ds["x_final"] == [6, 5, 3]).all()


def doubled(n):
    """It never returns for n <= 0."""
    return while_loop(lambda n: n < 100, lambda n: 2 * n, n)


@jax.custom_jvp
def doubled_with_a_slope(n):
    return doubled(n)


doubled_with_a_slope.defjvp(lambda values, tangents: (doubled(values[0]), 64 * tangents[0]))

ENDLESS = {
    "stopped": {"step": lambda x, p, t, rng: doubled(x) - 128, "stop": lambda state, p, t: state["x"] <= 0},
    "own derivative": {
        "step": lambda x, p, t, rng: doubled_with_a_slope(x) - 128,
        "stop": lambda state, p, t: state["x"] <= 0,
    },
    "branch": {"step": lambda x, p, t, rng: cond(x > 0, lambda: doubled(x) - 128, lambda: x)},
    "outer loop": {"step": lambda x, p, t, rng: while_loop(lambda x: x > 0, lambda x: doubled(x) - 128, x)},
}


@pytest.mark.parametrize("padding", [0, 300], ids=["runs last", "runs first"])
@pytest.mark.parametrize("name", ENDLESS)
@pytest.mark.thorough
def test_a_loop_is_not_run_where_its_result_is_of_no_use(name, padding):
    """From 3, the state goes to 64 and then to 0."""
    step = ENDLESS[name]["step"]
    model = sweep.Model(
        init=lambda p, rng: {"x": p.x0, "padding": jnp.zeros(padding)},
        step=lambda state, p, t, rng: state | {"x": step(state["x"], p, t, rng)},
        stop=ENDLESS[name].get("stop"),
        params={"x0": 1.0},
    )
    ds = sweep.run(model, grid={"x0": [0, 1, 3]}, steps=5, observe=[{"trajectory": {"variables": "x"}}])
    assert ds["x"][:, -1].values.tolist() == [0, 0, 0]
    assert ds["x"][2, 1] == (0 if name == "outer loop" else 64)


@pytest.mark.thorough
def test_a_loop_is_not_run_on_a_state_that_has_failed():
    def halvings(state, p):
        return {
            "n": while_loop(lambda loop: loop[0] > 1, lambda loop: (loop[0] / 2, loop[1] + 1), (state["x"], 0.0))[1]
        }

    model = replace(stepping(lambda x, p, t, rng: x * p.r, 4.0, r=1.0), outputs=halvings)
    with pytest.warns(sweep.SweepWarning, match="1 overflow"):
        ds = sweep.run(model, grid={"r": [1, 2.0**100]}, steps=3, observe=["trajectory", "final"])
    np.testing.assert_array_equal(ds["n"], [[2, 2, 2, 2], [2, 102, np.nan, np.nan]])


def _from_step_4(wraps):
    """t for three steps, and then a number that has wrapped. `wraps` does so when given 1, and not when given 0."""
    return lambda t: t + (wraps(jnp.int32(t == 4)) - wraps(jnp.int32(0))) / 2


WRAPPING = [
    lambda big: 2_000_000_000 * big + 1_000_000_000,
    lambda big: jnp.square(90_000 * big),
    lambda big: jnp.full(3, 10**9 * big).sum(),
    lambda big: jnp.cumsum(jnp.full(3, 10**9 * big))[-1],
    lambda big: jnp.full(3, 2000 * big).prod(),
    lambda big: jnp.cumprod(jnp.full(3, 2000 * big))[-1],
    lambda big: jnp.zeros(2, int).at[jnp.zeros(3, int)].add(10**9 * big)[0],
    lambda big: jnp.outer(50_000 * big, 50_000)[0, 0],
    lambda big: jnp.uint8(200) * big.astype(jnp.uint8) + jnp.uint8(200),
    lambda big: jnp.uint32(0) - big.astype(jnp.uint32),
    lambda big: (300.0 * big).astype(jnp.int8),
    lambda big: (1e10 * big).astype(int),
    lambda big: jnp.log(1.0 - 2 * big).astype(int),
    lambda big: (300 * big).astype(jnp.int8),
    lambda big: big << 31,
]


def test_every_way_for_an_integer_to_wrap_is_flagged():
    with pytest.warns(sweep.SweepWarning, match="whole number grew too large"):
        found = side_by_side([_from_step_4(wraps) for wraps in WRAPPING])
    np.testing.assert_array_equal(found, [[1, 2, 3, np.nan]] * len(WRAPPING))


@pytest.mark.thorough
def test_integers_that_reach_their_limits_are_left_alone():
    reaching = [
        lambda t: (2**31 - 5 + t) % (2**31 - 5),
        lambda t: (jnp.uint8(251) + t.astype(jnp.uint8)) - jnp.uint8(251),
        lambda t: (123.9 + t).astype(jnp.int8) - 123,
        lambda t: jnp.where(t > 4, (1e10 * t).astype(int), t),
        lambda t: jnp.log2(1.0 * 2**t).round(),
        lambda t: jnp.cumsum(jnp.full(4, t))[-1] // 4,
    ]
    assert side_by_side(reaching) == [[1, 2, 3, 4]] * len(reaching)


@pytest.mark.thorough
def test_a_hash_may_wrap():
    model = stepping(lambda x, p, t, rng: x * jnp.uint32(1664525) + jnp.uint32(1013904223), np.uint32(1))
    assert sweep.run(model, steps=2, precision="float64")["x"][-1] == (1015568748 * 1664525 + 1013904223) % 2**32


@pytest.mark.thorough
def test_every_way_to_index_is_watched():
    reads = [
        lambda t: jax.lax.dynamic_index_in_dim(W, t - 1, keepdims=False),
        lambda t: jax.lax.dynamic_slice_in_dim(W, t - 1, 1)[0],
        lambda t: jax.lax.dynamic_update_index_in_dim(jnp.zeros(3), 1.0 * t, t - 1, 0).sum(),
        lambda t: jnp.put_along_axis(jnp.zeros(3), jnp.array([t - 1]), 1.0 * t, 0, inplace=False).sum(),
        lambda t: jnp.take_along_axis(W, jnp.array([t - 1]), 0)[0],
        lambda t: W.at[t - 1].get(fill_value=0.0),  # without a mode, JAX ignores the fill
        lambda t: jnp.zeros(2).at[0].set(W[t - 1])[0],
        lambda t: W[jnp.array([0, t - 1])].at[1].add(0.0)[1],
    ]
    with pytest.warns(sweep.SweepWarning, match="index was outside"):
        np.testing.assert_array_equal(side_by_side(reads), [[1, 2, 3, np.nan]] * len(reads))


@pytest.mark.parametrize(
    "shift", [lambda n: n[jnp.arange(3) + 1].at[-1].set(0.0), lambda n: jnp.take(n, jnp.arange(3) + 1, fill_value=0.0)]
)
@pytest.mark.thorough
def test_a_read_past_the_end_that_is_replaced_is_no_fault(shift):
    ds = sweep.run(stepping(lambda x, p, t, rng: shift(x), W), steps=1)
    assert ds["x"][1].values.tolist() == [2, 3, 0]


@pytest.mark.parametrize("kind", ["step", "rates"])
@pytest.mark.thorough
def test_a_state_variable_may_be_empty(kind):
    def change(state, p, *rest):
        return {"N": state["N"] + state["eggs"].sum(), "eggs": 2 * state["eggs"]}

    model = sweep.Model(init=lambda p, rng: {"N": 1.0, "eggs": jnp.zeros(0)}, params={}, **{kind: change})
    keys = {"steps": 2, "replicates": 2, "observe": ["trajectory", "final", "max", "sd", "lyapunov"]}
    for ds in (sweep.run(model, **keys), sweep.run(model, **keys, output="a.zarr")):
        np.testing.assert_allclose(ds["N_final"], 1 if kind == "step" else np.e**2, rtol=1e-5)
        assert ds["eggs"].values.shape == (2, 3, 0)
    assert sweep.run(model, **keys, summary=True)["eggs_final_mean"].shape == (0,)
