"""Seasons, pulses and troughs in `rates`. The expected values are closed forms, or SciPy's from switch to switch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from tests.release.faulty_0_2_0 import fishery

from .test_flow import flowing

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def fished_exactly(F, years=10):
    """The logistic equation's solution, from each switch to the next."""
    N = 50
    for r, length in [(0.5, 0.35), (0.5 - F, 0.25), (0.5, 0.4)] * years:
        grown = np.expm1(r * length) / r if r else length
        N = N * np.exp(r * length) / (1 + 0.005 * N * grown)
    return N


@pytest.mark.parametrize("solver", [{}, pytest.param({"stiff": True}, marks=pytest.mark.thorough)], ids=str)
def test_a_fishing_season(solver):
    efforts = [0, 0.5, 1, 2, 4]
    ds = sweep.run(fishery, grid={"F": efforts}, observe=["final"], solver=solver)
    np.testing.assert_allclose(ds["N_final"], [fished_exactly(F) for F in efforts], rtol=5e-5)


def _among_seasons(t, w):
    starts = jnp.array([0.41, 7.0])
    return jax.lax.fori_loop(0, 2, lambda i, total: total + (t % 1 > starts[i]) * (t % 1 < starts[i] + w), 0.0)


# Each is a pulse once in a unit of time, of width about w, whose area is w.
PULSES = {
    "comparisons": lambda t, w: (t % 1 >= 0.41) & (t % 1 < 0.41 + w),
    "floor": lambda t, w: jnp.floor(t + 0.59) - jnp.floor(t + 0.59 - w),
    "distance": lambda t, w: abs(t - jnp.floor(t) - 0.41) < w / 2,
    "square": lambda t, w: (t % 1 - 0.41) ** 2 < w**2 / 4,
    "peak of a wave": lambda t, w: jnp.cos(2 * np.pi * (t - 0.41)) > jnp.cos(np.pi * w),
    "harmonics": lambda t, w: (
        jnp.array([2.0, -1.0]) @ jnp.cos(2 * np.pi * (t - 0.41) * jnp.ones(2)) > jnp.cos(np.pi * w)
    ),
    "corners": lambda t, w: jnp.maximum(0, 1 - abs(t % 1 - 0.41) / w),
    "interpolated": lambda t, w: jnp.interp(t % 1, 0.41 + w * jnp.arange(3), jnp.array([0.0, 1, 0])),
    "table": lambda t, w: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([0.41, 0.41 + w]), t % 1)],
    "branch": lambda t, w: jax.lax.cond(t % 1 > 0.41, lambda: 1.0 * (t % 1 < 0.41 + w), lambda: 0.0),
    "after an instant": lambda t, w: abs(jnp.where(t % 1 == 0, 0, t % 1) - 0.41) < w / 2,
    "loop": _among_seasons,
    "gaussian": lambda t, w: jnp.exp(-np.pi * ((t % 1 - 0.41) / w) ** 2),
    "sigmoids": lambda t, w: jax.nn.sigmoid((t % 1 - 0.41) * 9 / w) - jax.nn.sigmoid((t % 1 - 0.41 - w) * 9 / w),
}


@pytest.mark.parametrize("name", PULSES)
@pytest.mark.thorough
def test_no_pulse_is_too_short_to_be_seen(name):
    model = flowing(lambda x, p, t: -x * PULSES[name](t, p.w) / p.w, w=0.01)
    widths = [1e-2, 1e-4] if name == "harmonics" else [1e-2, 1e-4, 1e-6]
    ds = sweep.run(model, grid={"w": widths}, dt=1.5, steps=2, precision="float64", observe=["final"])
    np.testing.assert_allclose(ds["x_final"], np.exp(-3), rtol=1e-3)


@pytest.mark.thorough
def test_a_season_may_follow_a_clock_in_the_state():
    def rates(state, p, t):
        is_open = (state["age"] % 1 > 0.41) & (state["age"] % 1 < 0.411)
        return {"age": 1.0, "N": -1000.0 * is_open * state["N"]}

    model = sweep.Model(init=lambda p, rng: {"age": 0.25, "N": 1.0}, rates=rates, params={}, precision="float64")
    assert sweep.run(model, steps=3, observe=["final"])["N_final"] == pytest.approx(np.exp(-3), rel=1e-3)


@pytest.mark.thorough
def test_a_season_counts_in_the_growth_when_rare():
    ds = sweep.run(fishery, grid={"F": [1, 4]}, observe=[{"invasion": {"invader": "N"}}])
    np.testing.assert_allclose(ds["invasion"], 0.5 - 0.25 * ds["F"], atol=1e-5)


@pytest.mark.thorough
def test_a_comparison_whose_sides_are_always_equal_does_not_stall_the_solver():
    model = flowing(lambda x, p, t: jnp.minimum(p.a * jnp.cos(t), jnp.cos(t)), start=0.0, a=1.0)
    with pytest.warns(sweep.SweepWarning, match="more than 256 times in one dt"):
        ds = sweep.run(model, grid={"a": [1, 1 + 3e-7, 1 + 1e-5]}, steps=2)
    assert abs(ds["x"] - np.sin(ds["time"])).max() < 1e-4


@pytest.mark.thorough
def test_a_season_too_short_for_float32_gets_a_warning():
    model = flowing(lambda x, p, t: -x * PULSES["comparisons"](t, p.w) / p.w, w=0.01)
    with pytest.warns(sweep.SweepWarning, match="For 1 run: a season .* precision=float64"):
        sweep.run(model, grid={"w": [1e-2, 1e-6]}, steps=5)


@pytest.mark.thorough
def test_a_largest_step_finds_a_threshold_that_the_state_passes_briefly():
    model = sweep.Model(
        init=lambda p, rng: {"x": 1.0, "seen": 0.0},
        rates=lambda state, p, t: {"x": 0.1 * state["x"], "seen": 1.0 * (abs(jnp.log(state["x"]) - 0.041) < 0.001)},
        params={},
        precision="float64",
    )
    ds = sweep.run(model, steps=1, solver={"max_step": 0.01}, observe=["final"])
    assert ds["seen_final"] == pytest.approx(0.02, rel=1e-3)
    with pytest.raises(sweep.SweepError, match="max_steps=4,096"):
        sweep.run(model, solver={"max_step": 1e-4})


def _predation(N, P):
    eaten = N * P / (1 + N)
    return N * (1 - N / 10) - eaten, 0.5 * eaten - 0.1 * P


predation = sweep.Model(
    init=lambda p, rng: {"N": 1.0, "P": 1.0},
    rates=lambda state, p, t: dict(zip("NP", _predation(state["N"], state["P"]), strict=True)),
    params={},
    steps=400,
)


@pytest.mark.thorough
def test_a_trough_below_the_solvers_accuracy_gets_a_warning_whose_remedy_works():
    with pytest.warns(sweep.SweepWarning, match=r"For 1 run: N fell .* solver=\{atol: 0\}"):
        assert sweep.run(predation, observe=["min"], solver={"atol": 1e-9})["status"] == 0
    ds = sweep.run(predation, observe=["min", "mean"], solver={"atol": 0})
    logs = solve_ivp(
        lambda t, y: _predation(*np.exp(y)) / np.exp(y), (0, 400), [0, 0], t_eval=range(401), rtol=1e-10, atol=1e-10
    )
    np.testing.assert_allclose([ds["N_min"], ds["N_mean"]], [np.exp(logs.y[0]).min(), np.exp(logs.y[0]).mean()], 0.01)


@pytest.mark.thorough
def test_a_variable_that_dies_out_or_is_filled_from_elsewhere_gets_no_warning():
    def rates(state, p, t):
        emerging = jnp.maximum(0, jnp.sin(t / 4))
        return {
            "loser": -3 * state["loser"],
            "spiral": jnp.array([[-2.0, 5], [-5, -2]]) @ state["spiral"],
            "adults": emerging - 4 * state["adults"],
            "migrants": (t % 20 > 15) - 4 * state["migrants"],
            "chain": jnp.append(1e-6 * jnp.exp(t / 9), state["chain"][:-1]) - state["chain"],
        }

    start = {"loser": 1.0, "spiral": np.ones(2), "adults": 1.0, "migrants": 1.0, "chain": np.zeros(12)}
    ds = sweep.run(sweep.Model(init=lambda p, rng: start, rates=rates, params={}), observe=["min", "final"])
    assert max(ds["loser_final"], ds["adults_min"], ds["migrants_min"]) < 1e-8
