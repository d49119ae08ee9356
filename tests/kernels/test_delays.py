"""Delays, and events between steps."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import sweep
from examples.blowflies import model as blowflies
from sweep.engine.plan import make_plan
from sweep.request.validating import read_request

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")
thorough = pytest.mark.thorough
exhaustive = pytest.mark.exhaustive


def delayed(rate, start=1.0, params=None, **more):
    """`rate(now, then, p)`, of one variable and the same `tau` ago."""
    return sweep.Model(
        init=lambda p, rng: {"x": start},
        delays={"ago": lambda p: p.tau},
        rates=lambda state, p, t, past: {"x": rate(state["x"], past["ago"]["x"], p)},
        params={"tau": 1.0} | (params or {}),
        **more,
    )


decay = delayed(lambda now, then, p: -then)


def after_a_jump(t, tau):
    """The solution of x' = -x(t - tau) that jumps from 0 to 1 at time 0, by the method of steps."""
    return sum((-1) ** k * (t - k * tau) ** k / math.factorial(k) for k in range(int(t / tau) + 1)) if t >= 0 else 0


def by_steps(t, tau):
    """The same, from a past that was always 1."""
    return after_a_jump(t + tau, tau)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({}, 3e-6),
        pytest.param({"precision": "float64", "solver": {"rtol": 1e-10, "atol": 1e-12}}, 1e-9, marks=thorough),
        pytest.param({"solver": {"stiff": True}}, 1e-5, marks=thorough),
    ],
)
def test_the_method_of_steps(keys, error):
    ds = sweep.run(decay, grid={"tau": [1, 0.77, 1.4, 0.35]}, steps=12, dt=0.7, **keys)
    exact = [[by_steps(time, tau) for time in ds["time"].values] for tau in ds["tau"].values]
    np.testing.assert_allclose(ds["x"], exact, atol=error)


@pytest.mark.thorough
def test_a_delay_shorter_than_the_solvers_step():
    """From a past of exp(s t), with s = -exp(-s tau), the solution goes on in the same way."""
    taus = np.array([0, 1e-7, 1e-3, 0.02, 0.3])
    growth = np.append(-1, special.lambertw(-taus[1:]).real / taus[1:])
    model = delayed(lambda now, then, p: -then, params={"s": 0.0}, history=lambda p, t: {"x": jnp.exp(p.s * t)})
    # With steps no longer than the delay, these would be too few.
    solver = {"max_steps": 200}
    ds = sweep.run(model, sample={"table": {"tau": taus, "s": growth}}, steps=3, solver=solver)
    np.testing.assert_allclose(ds["x"], np.exp(np.outer(growth, range(4))), rtol=2e-5)


@thorough
def test_a_pulse_comes_back_after_the_delay():
    model = replace(decay, step=lambda state, p, t, rng: {"x": state["x"] + 0.5}, history=lambda p, t: {"x": 0.0})
    ds = sweep.run(model, grid={"tau": [1, 0.61, 2.3]}, steps=7)
    for tau in ds["tau"].values:
        exact = [after_a_jump(t, tau) + sum(after_a_jump(t - k, tau) / 2 for k in range(1, 8)) for t in range(8)]
        np.testing.assert_allclose(ds["x"].sel(tau=tau), exact, atol=5e-6)


@thorough
def test_two_delays_an_array_a_series_and_a_season():
    """x is a ramp, with a slope that the series sets, and y adds up two of its past values while the season lasts."""
    model = sweep.Model(
        init=lambda p, rng: {"x": jnp.zeros(2), "y": 0.0},
        delays={"short": lambda p: 0.3, "long": lambda p: 1.45},
        rates=lambda state, p, t, past: {
            "x": p.a * jnp.array([1, 2]),
            "y": (past["short"]["x"][0] + past["long"]["x"][1]) * (t % 1 < 0.6),
        },
        params={"a": 0.0},
    )
    ds = sweep.run(model, params={"a": {"series": [1, -2, 0, 3]}}, steps=4)
    times = (np.arange(40_000) + 0.5) / 10_000

    def ramp(t):
        return np.interp(t, range(5), [0, 1, -1, -1, 2])

    exact = np.cumsum((ramp(times - 0.3) + 2 * ramp(times - 1.45)) * (times % 1 < 0.6))[9999::10_000] / 10_000
    np.testing.assert_allclose(ds["y"][1:], exact, atol=1e-5)


@thorough
def test_hutchinsons_equation_starts_to_cycle_at_half_pi():
    model = delayed(lambda now, then, p: p.r * now * (1 - then), 1.05, {"r": 1.0})
    swing = {"sd": {"start": 7600}}
    threshold = {"parameter": "r", "between": [0.5, 1.1], "of": "x_sd", "level": 0.01}
    ds = sweep.run(model, grid={"tau": [1.6, 2.5]}, steps=8000, dt=0.9, observe=[swing], threshold=threshold)
    np.testing.assert_allclose(ds["threshold"] * ds["tau"], np.pi / 2, atol=0.004)


@thorough
def test_time_is_as_fine_late_in_a_long_run_as_early():
    """At tau = pi / 2, cos(t) is a solution. By the end, float32 cannot tell times that are 0.002 apart."""
    model = replace(decay, history=lambda p, t: {"x": jnp.cos(t)})
    x = sweep.run(model, params={"tau": np.pi / 2}, steps=20_000)["x"].values[-100:].astype(float)
    np.testing.assert_allclose(x[2:] + x[:-2], 2 * np.cos(1) * x[1:-1], atol=1e-5)
    assert x.max() == pytest.approx(1, abs=0.03)


@thorough
def test_blowflies_against_jitcdde():
    pytest.importorskip("jitcdde")
    from benchmarks.peers.simulators import blowflies_by_jitcdde

    cells = np.array([[15, 8], [14.8, 3.1], [4.3, 12]])
    theirs = blowflies_by_jitcdde({name: param.default for name, param in blowflies.params.items()})(cells, 150, 1e-10)
    ds = sweep.run(blowflies, sample={"table": {"tau": cells[:, 0], "P": cells[:, 1]}}, steps=150)
    np.testing.assert_allclose(ds["N"], theirs, rtol=3e-4)


@thorough
def test_a_delay_that_cannot_be_used_is_flagged():
    keys = {"grid": {"tau": [-1, -2, 3, 1]}, "steps": 12, "dt": 0.7}
    with pytest.warns(sweep.SweepWarning, match=r"'ago' is negative.*more than the 32 .*solver.max_history above"):
        ds = sweep.run(decay, solver={"max_history": 8, "max_step": 0.07}, **keys)
    assert ds["status"].values.tolist() == [2, 2, 2, 0]
    assert ds["x"][:3, -1].isnull().all()


@exhaustive
def test_a_long_delay_on_an_axis_is_remembered_in_a_store_and_its_replays(tmp_path):
    model = delayed(lambda now, then, p: 0.1 * then, params={"tau": 2.0}, dt=0.1)
    keys = {"steps": 1675, "observe": ["final"], "output": tmp_path / "store.zarr"}
    sweep.run(model, grid={"tau": [2]}, **keys)
    ds = sweep.run(model, grid={"tau": [2, 60]}, extend=True, **keys)
    exact = sum((0.1 * (167.5 - (k - 1) * 60)) ** k / math.factorial(k) for k in range(4))
    assert ds["x_final"][1] == pytest.approx(exact, rel=2e-5)
    assert sweep.replay(ds.sel(tau=60), model=model)["x"].values.ravel()[-1] == pytest.approx(exact, rel=2e-5)


def capacity(model, **keys):
    """How many of the solver's steps each run of a request would remember."""
    (kernel,) = make_plan(read_request({"model": model, "dt": 0.1, "steps": 5000, **keys})).kernels.values()
    return kernel.carry.solver_state[0].past.ring.steps.shape[1] - 2


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({}, {"sample": {"ranges": {"tau": [1, 100]}, "n": 64}}),
        ({}, {"threshold": {"parameter": "tau", "between": [1, 100], "of": "x_final", "level": 0}}),
        ({"delays": {"ago": lambda p: 1 / p.tau}}, {"grid": {"tau": [1, 0.01, 2]}}),
        ({"delays": {"ago": lambda p: p.lag}, "prepare": lambda p: {"lag": 50 * p.tau}}, {"grid": {"tau": [1, 2]}}),
        ({"delays": {"ago": lambda p: p.tau[1]}, "params": {"tau": [1.0, 1.0]}}, {"grid": {"tau[1]": [1, 100]}}),
    ],
)
def test_the_past_has_room_for_a_delay_however_it_is_given(changes, keys):
    assert 1000 < capacity(replace(decay, **changes), **keys) < 8000


@thorough
def test_a_delay_that_outlasts_the_run_needs_no_past():
    assert capacity(decay, params={"tau": 1e9}) == capacity(decay) == 1024
    # Each run takes 10,000 of the solver's steps, so the ring goes round.
    ds = sweep.run(decay, params={"tau": 1e9}, steps=10, solver={"max_step": 0.001}, precision="float64")
    np.testing.assert_allclose(ds["x"], 1 - ds["time"], atol=1e-9)


def maturing(eggs_rate, **more):
    """Adults come of the eggs of `tau` ago."""
    return sweep.Model(
        init=lambda p, rng: {"E": 0.0, "A": 0.0},
        delays={"laid": lambda p: p.tau},
        rates=lambda state, p, t, past: {"E": eggs_rate(p, t), "A": past["laid"]["E"]},
        params={"tau": 10.0, "begins": 0.0},
        **more,
    )


cohort = maturing(
    lambda p, t: 0.0, history=lambda p, t: {"E": jnp.where((t > p.begins) & (t < p.begins + 1), 100.0, 0.0)}
)


@pytest.mark.parametrize("dt", [pytest.param(7, marks=thorough), pytest.param(0.35, marks=exhaustive)])
def test_a_pulse_in_history_is_read(dt):
    ds = sweep.run(cohort, grid={"tau": [10, 12, 14.3, 16], "begins": [-9.5, -2, -1]}, dt=dt, steps=round(21 / dt))
    exact = 100 * (ds["time"] - ds["tau"] - ds["begins"]).clip(0, 1)
    assert abs(ds["A"] - exact).max() < 2e-3


@exhaustive
def test_the_reference_implementation_reads_short_pulses_too():
    model = maturing(
        lambda p, t: 1e4 * jnp.sign(0.31 - t) * (abs(t - 0.31) < 0.01),
        history=lambda p, t: {"E": 100.0 * (abs(t + 0.7) < 0.005)},
    )
    adults = [{"trajectory": {"variables": ["A"]}}]  # at whole times, the eggs are nothing but rounding
    ds = sweep.run(model, params={"tau": 1.25}, steps=2, observe=adults, precision="float64", verify=True)
    np.testing.assert_allclose(ds["A"], [0, 1, 2], rtol=1e-6)


@exhaustive
def test_a_smooth_pulse_in_history_is_read():
    model = replace(cohort, history=lambda p, t: {"E": jnp.exp(-(((t + 3) / 0.02) ** 2))})
    ds = sweep.run(model, grid={"tau": [10, 12.1, 16]}, dt=7, steps=3, observe=["final"], precision="float64")
    np.testing.assert_allclose(ds["A_final"], 0.02 * np.sqrt(np.pi), rtol=1e-5)


@thorough
def test_a_short_season_comes_back_after_the_delay():
    """The eggs rise and fall in a triangle of area 1. Some seasons begin or end just as a step does."""

    def laying(p, t):
        def within(since):
            return (t >= since) & (t < since + 1 / 128)

        return 128**2 * (1.0 * within(p.begins) - within(p.begins + 1 / 128))

    grid = {"tau": [0.3, 1, 5.25, 6.9], "begins": [0, 0.3125, 1 - 1 / 128, 1, 2 - 1 / 64]}
    ds = sweep.run(maturing(laying), grid=grid, steps=10, observe=["final"], precision="float64")
    np.testing.assert_allclose(ds["A_final"], 1, rtol=1e-6)


def landing(catch):
    """A stock of 1 is fished out at the rate H from the time `opens`. `catch(stock, p)` is landed `tau` later."""

    def rates(state, p, t, past):
        is_fished = (state["stock"] > 0) & (t >= p.opens)
        return {"stock": -jnp.where(is_fished, p.H, 0), "landed": catch(past["caught"]["stock"], p)}

    return sweep.Model(
        init=lambda p, rng: {"stock": 1.0, "landed": 0.0},
        delays={"caught": lambda p: p.tau},
        rates=rates,
        params={"tau": 3.3, "H": 1.0, "opens": 0.0},
        dt=10,
        steps=2,
    )


quota = landing(lambda stock, p: jnp.where((stock > 0) & (stock < 1), p.H, 0))


@thorough
def test_a_brief_quota_comes_back_whole():
    """To within a tick of the time at each end, which is at most 1e-6 here."""
    ds = sweep.run(quota, grid={"H": np.geomspace(100, 4000, 12), "opens": [0, 2, 8]}, observe=["final"])
    assert (abs(ds["landed_final"] - 1) < 2e-6 * ds["H"]).all()
    ds = sweep.run(quota, grid={"H": np.linspace(1e3, 1e4, 12), "opens": [0, 0.1, 0.2]}, observe=["final"])
    np.testing.assert_allclose(ds["landed_final"], 1, rtol=0.01)


@thorough
def test_a_pulse_too_brief_for_float32_is_warned_of():
    keys = {"grid": {"H": [1e5, 3e5], "opens": [0, 2, 8]}, "observe": ["final"]}
    with pytest.warns(sweep.SweepWarning, match="For 6 runs: a pulse that reaches landed .* precision=float64"):
        sweep.run(quota, **keys)
    np.testing.assert_allclose(sweep.run(quota, **keys, precision="float64")["landed_final"], 1, rtol=1e-5)


@thorough
@pytest.mark.exhaustive
def test_a_narrow_window_in_the_past_state_is_seen():
    model = landing(lambda stock, p: jnp.where(abs(stock - 0.43) < 0.005, 100 * p.H, 0))
    ds = sweep.run(model, grid={"H": [0.1, 0.37, 1], "tau": [0.3, 3.3, 12]}, observe=["final"])
    np.testing.assert_allclose(ds["landed_final"], 1, rtol=1e-3)
    ds = sweep.run(replace(model, history=lambda p, t: {"stock": 1 + t / 20}), params={"tau": 19.0}, observe=["final"])
    np.testing.assert_allclose(ds["landed_final"], 21, rtol=1e-3)


@exhaustive
def test_a_season_by_the_past_of_a_clock():
    def rates(state, p, t, past):
        return {"E": 1.0, "A": 100.0 * (abs(past["laid"]["E"] - 0.43) < 0.005)}

    ds = sweep.run(replace(cohort, rates=rates, history=None), grid={"tau": [0.3, 2, 5.27]}, steps=7, observe=["final"])
    np.testing.assert_allclose(ds["A_final"], 1, rtol=1e-3)


@thorough
def test_a_stiff_variable_is_right_within_the_solvers_steps():
    """x = 2 + cos t, however fast it relaxes to that. Its past and the time at which it falls below 1.5 are read."""
    model = sweep.Model(
        init=lambda p, rng: {"x": 3.0, "total": 0.0},
        delays={"ago": lambda p: 10.0},
        rates=lambda state, p, t, past: {
            "x": p.k * (2 + jnp.cos(t) - state["x"]) - jnp.sin(t),
            "total": past["ago"]["x"],
        },
        params={"k": 1.0},
        solver={"stiff": True, "locate": True},
    )
    observe = ["final", {"time_to": {"variable": "x", "below": 1.5}}]
    ds = sweep.run(model, grid={"k": [1, 1e3, 1e6, 1e9]}, dt=10, steps=3, observe=observe, precision="float64")
    np.testing.assert_allclose(ds["total_final"], 70 + np.sin(20), atol=1e-4)
    np.testing.assert_allclose(ds["time_to"], 2 * np.pi / 3, atol=3e-5)


def _in_any_units(state, p, t, past):
    """Blowflies with an egg stage, which starts empty."""
    adults = state["A"] / p.adult
    laid = 8 * adults * jnp.exp(-adults / 600)
    return {
        "E": (p.egg * laid - 2 * state["E"]) / p.day,
        "A": p.adult * (past["laid"]["E"] / p.egg - 0.3 * adults) / p.day,
    }


@exhaustive
def test_the_answer_depends_on_neither_the_units_nor_dt():
    model = sweep.Model(
        init=lambda p, rng: {"E": 0.0, "A": 100 * p.adult},
        delays={"laid": lambda p: p.tau * p.day},
        rates=_in_any_units,
        params={"tau": 1.0, "egg": 1.0, "adult": 1.0, "day": 1.0},
    )
    grid = {"egg": [1, 1e-9, 1e9], "adult": [1, 1e-9, 1e9], "tau": [0, 0.013, 1, 4.3, 12]}
    found = []
    for day, steps in [(1, 60), (1e-9, 6000), (1e9, 2)]:
        ds = sweep.run(model, grid=grid, params={"day": day}, dt=60 * day / steps, steps=steps, observe=["final"])
        found.append((ds["A_final"] / ds["adult"]).values.reshape(-1, len(grid["tau"])))
    assert abs(np.concatenate(found) / found[0][0] - 1).max() < 3e-5


@thorough
def test_a_fine_dt_gets_a_long_enough_past():
    ds = sweep.run(decay, grid={"tau": [1, 3.9]}, steps=5000, dt=0.001, observe=["final"], precision="float64")
    np.testing.assert_allclose(ds["x_final"], [by_steps(5, 1), by_steps(5, 3.9)], atol=1e-9)


@thorough
def test_a_delay_may_not_follow_a_series():
    with pytest.warns(sweep.SweepWarning, match="changes during the run"):
        sweep.run(decay, params={"tau": {"series": [1, 2]}}, steps=2)


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"delays": {"ago": 1.0}}, {}, "Give `delays` as a dict of functions"),
        ({"delays": {"ago": lambda p: jnp.ones(2)}}, {}, "must be one number"),
        ({"delays": {"ago": lambda state, p, t: 1.0}}, {}, r"parameters alone.* takes \(state, p, t\)"),
        ({"history": lambda t: {"x": t}}, {}, r"`history` must be a function of \(p, t\)"),
        ({}, {"observe": ["growth"]}, "`growth` follow a small change"),
        ({"delays": {"agoo": lambda p: 1.0}}, {}, "Unknown delay, read from `past`: 'ago'. Did you mean 'agoo'"),
        ({"rates": lambda state, p, t: state}, {}, "takes 3 positional arguments but 4"),
        ({"history": lambda p, t: {"y": t}}, {}, "Unknown variable, returned by the model's `history`"),
        ({"rates": None, "step": lambda state, p, t, rng: state}, {}, "`delays` are for a model with `rates`"),
        ({}, {"observe": ["lyapunov"]}, "with `delays` they would need its whole past"),
        ({}, {"solver": {"method": "leap"}}, "is for a model with `transitions`"),
    ],
)
def test_a_mistake_is_named(changes, keys, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(replace(decay, **changes), dry_run=True, **keys)


def predation(N, P, a=1.0):
    return N * (a - P), P * (N - 1)


cycles = sweep.Model(
    init=lambda p, rng: {"N": 2.0, "P": 0.5},
    rates=lambda state, p, t: dict(zip("NP", predation(state["N"], state["P"], p.a), strict=True)),
    events={"outnumbered": lambda state, p, t: state["P"] > state["N"]},
    params={"a": 1.0},
    solver={"locate": True},
)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({}, 1e-5),
        pytest.param({"precision": "float64", "solver": {"rtol": 1e-10}}, 1e-8, marks=thorough),
        pytest.param({"solver": {"stiff": True}}, 3e-5, marks=thorough),
    ],
)
@pytest.mark.thorough
def test_located_events_and_the_stop_agree_with_scipy(keys, error):
    model = replace(cycles, stop=lambda state, p, t: state["N"] < 0.6)
    below = {"time_to": {"variable": "N", "below": 1}}
    never = {"time_to": {"variable": "N", "below": 0.59, "name": "never"}}
    ds = sweep.run(model, grid={"a": [1, 1.7]}, steps=8, observe=["outnumbered", below, never, "final"], **keys)
    events = [lambda t, y: y[1] - y[0], lambda t, y: y[0] - 1, lambda t, y: y[0] - 0.6]
    for a in (1, 1.7):
        exact = integrate.solve_ivp(lambda t, y: predation(*y, a), (0, 8), [2, 0.5], events=events, rtol=1e-12, atol=0)  # noqa: B023
        ours = [ds[name].sel(a=a) for name in ("outnumbered", "time_to", "N_final", "P_final")]
        np.testing.assert_allclose(ours, [*(x[0] for x in exact.t_events[:2]), *exact.y_events[2][0]], rtol=error)
    assert ds["never_censored"].all()


@pytest.mark.thorough
def test_an_event_that_comes_and_goes_within_one_of_the_solvers_steps():
    """The solver takes a parabola in one stride. It is above -1e-4 for a fiftieth of that, and in the band for less."""
    model = sweep.Model(
        init=lambda p, rng: {"x": -(0.37**2)},
        rates=lambda state, p, t: {"x": -2 * (t - 0.37)},
        outputs=lambda state, p: {"twice": 2 * state["x"]},
        events={"band": lambda state, p, t: abs(state["x"] + 0.09) < 1e-6},
        params={},
    )
    levels = {"peak": -2e-4, "beyond": 2e-6}
    observe = ["band", *({"time_to": {"variable": "twice", "above": x, "name": name}} for name, x in levels.items())]
    ds = sweep.run(model, steps=2, observe=observe, solver={"locate": True})
    np.testing.assert_allclose([ds["peak"], ds["band"]], [0.36, 0.07], atol=1e-5)
    assert ds["beyond_censored"]
    assert sweep.run(model, steps=2, observe=observe)["peak_censored"]  # as before, unless it is asked for


@thorough
def test_an_event_is_located_with_a_delay():
    ds = sweep.run(decay, steps=4, observe=[{"time_to": {"variable": "x", "below": -0.32}}], solver={"locate": True})
    assert ds["time_to"] == pytest.approx(1.4, abs=1e-5)  # from time 1 to 2, x = (t - 1) (t - 3) / 2
