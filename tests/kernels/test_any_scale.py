"""By default the solver's answers do not depend on the units of the variables or of time, or on `dt`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import sweep
from sweep.kernels.draws.shapes import no_barrier
from sweep.kernels.runtime.dynamics.ode import methods, sensitivities, solver
from sweep.kernels.runtime.dynamics.ode.rounding import rounding_errors

thorough = pytest.mark.thorough
UNITS = [1e-9, 1, 1e9]


def solve(rates, start, dt=1.0, **options):
    """One dt, by the solver alone, which compiles quickly."""
    problem = solver.InitialValueProblem(lambda values, time: (rates(values, time), None), start)
    options = solver.DEFAULTS | {"max_step": np.inf} | options
    return solver.Solver(problem, options, jnp.zeros(()), jnp.asarray(dt, float), no_barrier).solve(True).values


@pytest.mark.parametrize("stiff", [False, True])
@thorough
def test_an_epidemic_is_the_same_in_any_units(stiff):
    """Two classes start at zero, and a hundred inert variables stand beside them."""

    def sir(y):
        infections = 3 * y[0] * y[2]
        return jnp.stack([-infections, infections - 2 * y[1], 2 * y[1] - y[2], y[2]])

    def final(units, speed):
        def rates(values, time):
            return speed * units * sir(values[0] / units), 0 * values[1]

        return solve(rates, (units * start, jnp.ones(1 if stiff else 100)), 20 / speed, stiff=stiff)[0] / units

    start = np.array([1, 0, 1e-6, 0])
    random = np.random.default_rng(1)
    found = jax.jit(jax.vmap(final))(random.choice(UNITS, (12, 4)), random.choice(UNITS, 12))
    with jax.enable_x64(True):
        in_float64 = jax.jit(sir)
        exact = solve_ivp(lambda t, y: in_float64(y), (0, 20), start, rtol=1e-10, atol=1e-20).y[:, -1]
    np.testing.assert_allclose(found, np.broadcast_to(exact, found.shape), rtol=5e-5)


@pytest.mark.parametrize("stiff", [False, pytest.param(True, marks=thorough)])
def test_a_fall_to_1e_minus_30_and_back(stiff):
    end = jax.jit(lambda: solve(lambda x, t: -69 * jnp.sin(t) / 2 * x, jnp.ones(()), 2 * np.pi, stiff=stiff))()
    assert end == pytest.approx(1, rel=5e-4)


@thorough
def test_what_starts_at_zero_meets_zero_or_is_lost_in_rounding():
    def rates(y, t):
        return {
            "chain": jnp.append(1, y["chain"][:-1]) - y["chain"],
            "power": 9 * t**8,
            "quota": jnp.where(y["quota"] > 0, -2.0, 0),
            "overflow": jnp.maximum(2 - y["quota"], 0),
            "log": 9 * (1 - jnp.exp(y["log"])),
        }

    start = {"chain": jnp.zeros(12), "power": 0.0, "quota": 5.0, "overflow": 0.0, "log": 1.0}
    end = jax.jit(lambda start: solve(rates, start, 3.0))(jax.tree.map(np.float32, start))
    np.testing.assert_allclose(end["chain"], gammainc(np.arange(1, 13), 3), rtol=2e-5)
    np.testing.assert_allclose([end["power"], end["overflow"]], [3**9, 2], rtol=2e-5)
    np.testing.assert_allclose([end["quota"], end["log"]], 0, atol=1e-5)


def test_the_bound_on_rounding_holds_and_is_not_far_above_it():
    def rates(x):
        return jnp.stack([1 - jnp.exp(x[0] - 1), (weights @ x)[0] / 3, jnp.where(x[1] > 0, x[1] ** 2 - x[2], 0)])

    weights = np.array([[1, -2, 1]], np.float32)
    points = 1 + 1e-3 * np.random.default_rng(0).normal(size=(200, 3))
    found, bounds = jax.vmap(lambda x: (rates(x), rounding_errors(rates, x)))(points.astype(np.float32))
    x = points.T
    exact = np.stack([1 - np.exp(x[0] - 1), (x[0] - 2 * x[1] + x[2]) / 3, x[1] ** 2 - x[2]], 1)
    worst = (abs(np.asarray(found) - exact) / bounds).max(0)
    assert ((worst > 0.2) & (worst < 1.5)).all()


def test_the_stiff_method_keeps_an_absent_species_absent():
    """Its column has the largest element in the row of an abundant one."""
    inverse = methods._inverse(jnp.array([[0.3, 0], [7e9, 1.1]]))
    assert inverse[0, 1] == 0
    np.testing.assert_allclose(methods._inverse(jnp.array([[0.0, 2], [4, 1]])), [[-0.125, 0.25], [0.5, 0]])


@thorough
def test_derivatives_are_solved_for_where_the_state_is_at_rest():
    def final(p):
        r, K, start, season = p
        return solve(lambda N, t: r * N * (1 - N / K) + season * jnp.cos(20 * t), start, 2.0)

    found = jax.jit(sensitivities.jacfwd(final))(jnp.array([3.0, 100, 100, 0]))
    to_the_season = (3 * np.cos(40) + 20 * np.sin(40) - 3 * np.exp(-6)) / 409
    np.testing.assert_allclose(found, [0, 1 - np.exp(-6), np.exp(-6), to_the_season], rtol=5e-5)


@thorough
def test_a_slow_ramp_is_not_lost_in_rounding():
    """Nor in the copy of the run that an invader meets. A `step` that does nothing comes between."""
    model = sweep.Model(
        init=lambda p, rng: {"c": 2.0, "N": 0.0},
        rates=lambda s, p, t: {"c": 1e-5, "N": (s["c"] - 2) * s["N"]},
        step=lambda s, p, t, rng: s,
        params={},
        dt=0.01,
    )
    ds = sweep.run(model, steps=20_000, observe=["final", {"invasion": {"invader": "N", "start": 0}}])
    assert ds["c_final"] == pytest.approx(2.002, rel=1e-6)
    assert ds["invasion"] == pytest.approx(0.001, rel=1e-3)


@thorough
def test_growth_through_a_deep_decline_or_at_a_rate_per_second():
    """The invader is one element of an array, and the resident feels it."""

    def rates(s, p, t):
        growth = p.speed * jnp.where(t % 1 < 0.5, -p.d, p.d - 2)
        resident, invader = s["n"]
        return {"N": growth * s["N"] - s["N"] ** 2, "n": jnp.stack([1 - resident - invader, growth * invader])}

    model = sweep.Model(
        init=lambda p, rng: {"N": 0.0, "n": np.array([1.0, 0])}, rates=rates, params={"d": 1, "speed": 1}
    )
    observe = [{"invasion": {"invader": "n[1]"}}, {"growth": {"variable": "N"}}]
    ds = sweep.run(model, grid={"d": [20, 60, -400], "speed": [1e-8, 1]}, steps=5, observe=observe)
    for name in ("invasion", "growth_rate"):
        np.testing.assert_allclose(ds[name] / ds["speed"], -1, rtol=2e-4)


@pytest.mark.exhaustive
def test_the_growth_of_two_stages_in_any_units_of_number_or_time():
    matrix = np.array([[-3.0, 4], [1, -1]])

    def rates(s, p, t):
        units = jnp.stack([p.unit, 1 / p.unit])
        return {"n": p.speed * units * (matrix @ (s["n"] / units) - (s["n"] / units) ** 2)}

    model = sweep.Model(init=lambda p, rng: {"n": np.zeros(2)}, rates=rates, params={"unit": 1.0, "speed": 1.0})
    grid = {"unit": [1, 1e9], "speed": [1e-9, 1e-4, 1, 15]}
    ds = sweep.run(model, grid=grid, steps=100, observe=["growth", "lyapunov"])
    root = np.sqrt(5)
    np.testing.assert_allclose(ds["growth_rate"] / ds["speed"], root - 2, rtol=2e-4)
    np.testing.assert_allclose(ds["n_stable"][..., 0] / ds["n_stable"][..., 1] / ds["unit"] ** 2, root - 1, rtol=2e-4)
    np.testing.assert_allclose(ds["n_reproductive_value"][..., 1] / ds["unit"] ** 2, root + 1, rtol=2e-4)
    fast = ds.sel(speed=[1, 15])
    np.testing.assert_allclose(np.log(fast["damping_ratio"]) / fast["speed"], 2 * root, rtol=2e-4)
    np.testing.assert_allclose(fast["lyapunov"] / fast["speed"], root - 2, rtol=2e-4)


@thorough
def test_a_trough_beyond_float32_gets_a_warning_whose_remedy_works():
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        rates=lambda s, p, t: {"N": -p.depth * jnp.sin(t) / 2 * s["N"]},
        params={"depth": 1.0},
        dt=np.pi / 4,
    )
    keys = {"grid": {"depth": [69, 85, 120]}, "steps": 8, "observe": ["final"]}
    with pytest.warns(sweep.SweepWarning, match="For 2 runs: N fell too low .* precision=float64"):
        sweep.run(model, **keys)
    np.testing.assert_allclose(sweep.run(model, **keys, precision="float64")["N_final"], 1, rtol=1e-3)


@thorough
def test_a_run_that_explodes_before_its_stop_is_told_to_locate_that():
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        rates=lambda s, p, t: {"N": 0.7 * s["N"] ** 2},
        stop=lambda s, p, t: s["N"] > 1e3,
        params={},
    )
    with pytest.warns(sweep.SweepWarning, match="locate: true"):
        sweep.run(model, observe=["final"])
    assert sweep.run(model, observe=["final"], solver={"locate": True})["N_final"] == pytest.approx(1e3, rel=1e-4)


def test_a_negative_atol_is_refused():
    model = sweep.Model(init=lambda p, rng: {"N": 1.0}, rates=lambda s, p, t: s, params={})
    with pytest.raises(sweep.SweepError, match="or 0 to control only the relative error"):
        sweep.run(model, solver={"atol": -1}, dry_run=True)


@pytest.mark.parametrize("stiff", [False, pytest.param(True, marks=thorough)])
def test_a_resource_is_never_stepped_past_the_pole_of_its_uptake(stiff):
    """In a chemostat the consumer tends to 10 - k. Where the explicit method cannot follow, it must fail."""

    def consumer(k, start):
        def rates(values, time):
            resource, consumers = values
            uptake = resource / (k + resource) * consumers
            return (10 - resource) / 2 - uptake, uptake - consumers / 2

        return solve(rates, (jnp.float32(10), start), 40, stiff=stiff)[1]

    k, start = (array.ravel() for array in np.meshgrid([1e-9, 1e-6, 1e-5, 1e-4], np.linspace(0.01, 3, 25)))
    found = np.asarray(jax.jit(jax.vmap(consumer))(k, start))
    is_solved = (stiff & (k > 1e-9)) | np.isfinite(found)
    np.testing.assert_allclose(found[is_solved], (10 - k)[is_solved], rtol=1e-5)


@thorough
def test_a_quota_ends_at_zero_and_a_threshold_is_crossed_to_the_tolerance():
    def rates(state, p, t):
        fished, switching = state["fished"], state["switching"]
        return {
            "fished": fished - jnp.where(fished > 0, 1 + 10 * p.b, 0),
            "switching": switching * jnp.where(switching > 2, p.b, 1),
            "pond": -jnp.sqrt(jnp.maximum(state["pond"], 0) * 1e6 * p.b),
            "survivors": -state["survivors"] * jnp.where(abs(state["crossing"] + 1) < 0.01 * p.b, 50, 0),
            "crossing": -1 - state["crossing"] ** 2 / 100,
        }

    start = {"fished": 1.0, "switching": 1.0, "crossing": 0.5, "pond": 1e5, "survivors": 1.0}
    model = sweep.Model(init=lambda p, rng: start, rates=rates, params={"b": 1.0})
    ds = sweep.run(model, grid={"b": np.linspace(0.1, 0.999, 40)}, steps=3, observe=["final"])
    assert not ds["fished_final"].any()
    assert not ds["pond_final"].any()
    np.testing.assert_allclose(ds["survivors_final"], np.exp(-ds["b"] / 1.01), rtol=1e-3)
    np.testing.assert_allclose(ds["switching_final"], 2 * np.exp(ds["b"] * (3 - np.log(2))), rtol=5e-6)
    np.testing.assert_allclose(ds["crossing_final"], 10 * np.tan(np.arctan(0.05) - 0.3), rtol=5e-6)


@thorough
def test_an_invader_meets_a_narrow_window_in_the_residents_state():
    """The resident takes 0.02 / b / 1.01 to cross it, and in that time the invader dies at the rate 50."""

    def rates(state, p, t):
        resident = state["resident"]
        deaths = jnp.where(abs(resident + 1) < 0.01, 50, 0)
        return {"resident": -p.b * (1 + resident**2 / 100), "invader": -deaths * state["invader"]}

    model = sweep.Model(init=lambda p, rng: {"resident": 0.5, "invader": 1.0}, rates=rates, params={"b": 1.0})
    observe = [{"invasion": {"invader": "invader", "start": 0}}]
    ds = sweep.run(model, grid={"b": np.linspace(0.6, 1, 20)}, steps=3, observe=observe)
    np.testing.assert_allclose(3 * ds["invasion"], -1 / ds["b"] / 1.01, rtol=1e-3)


@thorough
def test_the_stiff_method_follows_a_wave_through_zero_late_in_time():
    """The rounding of the time is then far more than a share `rtol` of the variable."""

    def final(k):
        return solve(lambda x, time: k * (jnp.sin(time) - x), jnp.zeros(()), 30, stiff=True)

    k = np.array([10, 100, 1e3, 1e5])
    np.testing.assert_allclose(jax.jit(jax.vmap(final))(k), k * (k * np.sin(30) - np.cos(30)) / (1 + k**2), rtol=2e-5)


@pytest.mark.exhaustive
def test_the_advice_for_a_stock_that_is_held_at_a_threshold_works():
    def harvested(switch):
        def rates(state, p, t):
            return {"N": state["N"] * (1 - state["N"] / 100) - 40 * switch(state["N"] - 50)}

        return sweep.Model(init=lambda p, rng: {"N": 80.0}, rates=rates, params={}, steps=5)

    with pytest.warns(sweep.SweepWarning, match="smooth that switch"):
        sweep.run(harvested(lambda excess: excess > 0))
    ds = sweep.run(harvested(lambda excess: jax.nn.sigmoid(excess / 0.01)), solver={"stiff": True})
    assert ds["N"][-1].item() == pytest.approx(50, abs=0.01)


@thorough
@pytest.mark.parametrize("stiff", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_an_event_deep_in_a_very_fast_decay_is_located(stiff):
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        rates=lambda state, p, t: {"N": -p.k * state["N"]},
        params={"k": 1.0},
        events={"gone": lambda state, p, t: state["N"] < 1e-20},
        solver={"locate": True, "stiff": stiff},
    )
    rates = np.array([1e5, 1e7, 1e9, 1e12])
    ds = sweep.run(model, grid={"k": rates}, steps=2, observe=["gone"])
    np.testing.assert_allclose(ds["gone"], np.log(1e20) / rates, rtol=1e-4)


@thorough
def test_the_stiff_method_does_not_take_a_fast_transient_for_rounding():
    def rates(state, p, t):
        return {"N": -p.k * state["N"], "M": p.k * state["N"]}

    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0, "M": 0.0}, rates=rates, params={"k": 1.0}, solver={"stiff": True}
    )
    ds = sweep.run(model, grid={"k": [1e3, 5e6, 2e7, 1e9, 1e12]}, steps=1, observe=["final"])
    np.testing.assert_allclose(ds["M_final"], 1, rtol=1e-5)


@thorough
def test_a_pond_that_dries_early_in_a_step_is_timed_as_closely_as_a_late_one():
    model = sweep.Model(
        init=lambda p, rng: {"V": 1.0},
        rates=lambda state, p, t: {"V": -(jnp.maximum(state["V"], 0) ** p.a) / ((1 - p.a) * p.T)},  # dry at time T
        params={"a": 0.5, "T": 1.0},
        events={"dry": lambda state, p, t: state["V"] <= 0},
        solver={"locate": True},
    )
    grid = {"a": [0.5, 0.8, 0.9, 0.95], "T": [1e-6, 1e-4, 0.3]}
    ds = sweep.run(model, grid=grid, steps=1, observe=["dry"], precision="float64")
    np.testing.assert_allclose(ds["dry"] / ds["T"], 1, rtol=1e-4)
