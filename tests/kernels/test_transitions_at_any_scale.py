"""Transitions with large numbers, small changes, fractions, long leaps and short seasons, against closed forms."""

import re
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import sweep
from sweep import Transition

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

LEAP = {"method": "leap"}


def model_of(start, params=None, **transitions):
    """Each transition is (rate, change) or (rate, change, count). `start` is a state, or a function of p for one."""
    return sweep.Model(
        init=lambda p, rng: start(p) if callable(start) else start,
        transitions={name: Transition(*parts) for name, parts in transitions.items()},
        params=params or {},
    )


def final(model, **keys):
    return sweep.run(model, observe=["final"], **({"steps": 1} | keys))


def advised(caught):
    """The solver that the warnings of long leaps ask for."""
    return LEAP | {"substeps": max(map(int, re.findall(r"substeps: (\d+)", str(caught[0].message))))}


@pytest.mark.thorough
def test_a_large_class_loses_what_a_small_one_gains():
    model = model_of(lambda p: {"S": p.N, "V": 0.0}, {"N": 1.0}, jab=(lambda state, p, t: 20.0, {"S": -1, "V": 1}))
    ds = final(model, grid={"N": [1e6, 6e7, 1e9]}, steps=365, solver=LEAP)
    np.testing.assert_allclose(ds["V_final"], 7300, rtol=0.05)
    np.testing.assert_array_equal(ds["S_final"], np.float32(ds["N"].values.astype(float) - ds["V_final"].values))


@pytest.mark.parametrize("method", ["exact", pytest.param("leap", marks=pytest.mark.exhaustive)])
@pytest.mark.thorough
def test_small_changes_add_up_in_any_units_and_run_out_at_exactly_zero(method):
    """Under half of a last place is taken in each step. `few` has 30 bites, whatever rounding makes of their sum."""
    model = model_of(
        lambda p: {"B": 4e7 * p.bite, "few": 30 * p.bite, "bites": 0.0},
        {"bite": 0.1},
        graze=(lambda state, p, t: 1.0, lambda state, p, i: {"B": -p.bite, "bites": 1.0}),
        nibble=(lambda state, p, t: 0.1 * state["few"] / p.bite, lambda state, p, i: {"few": -p.bite}),
    )
    ds = final(model, grid={"bite": [1e-9, 0.1, 7e8]}, steps=300, replicates=4, solver={"method": method})
    np.testing.assert_allclose(ds["B_final"] / ds["bite"], 4e7 - ds["bites_final"].astype(float), rtol=0, atol=8)
    assert ds["bites_final"].min() > 200
    assert not ds["few_final"].any()


@pytest.mark.parametrize("method", ["exact", pytest.param("leap", marks=pytest.mark.exhaustive)])
@pytest.mark.thorough
def test_a_count_is_rounded_if_it_is_whole_but_for_rounding_and_is_named_if_it_is_not(method):
    model = replace(
        model_of(lambda p: {"I": p.share * 100}, {"share": 0.1}, death=(lambda state, p, t: state["I"], {"I": -1})),
        events={"over": lambda state, p, t: state["I"] == 0},
    )
    keys = {"steps": 30, "replicates": 20, "observe": ["over"], "solver": {"method": method}}
    assert not sweep.run(model, grid={"share": [0.14, 0.15, 0.53]}, **keys)["over_censored"].any()
    with pytest.warns(sweep.SweepWarning, match="For 60 runs: I changes by whole numbers but is not one"):
        sweep.run(model, grid={"share": [0.145, 0.155, 0.535]}, **keys)


@pytest.mark.exhaustive
def test_a_cull_that_leaves_a_fraction_is_named_and_a_binomial_one_is_not():
    guarded = model_of({"N": 10.0}, death=(lambda state, p, t: jnp.where(state["N"] >= 1, state["N"], 0), {"N": -1}))
    with pytest.warns(sweep.SweepWarning, match="N changes by whole numbers .* rng.binomial"):
        final(replace(guarded, step=lambda state, p, t, rng: {"N": 0.7 * state["N"]}), steps=20, replicates=9)
    culled = replace(guarded, step=lambda state, p, t, rng: {"N": rng.binomial(state["N"], 0.7)})
    assert not final(culled, steps=20, replicates=9)["N_final"].any()


@pytest.mark.parametrize("method", ["exact", "leap", "mean"])
@pytest.mark.thorough
def test_a_quota_that_takes_more_than_there_is_is_named(method):
    model = model_of(
        {"N": 5.0, "M": 500.0},
        {"guard": 0.0},
        death=(lambda state, p, t: 0.1 * state["M"], {"M": -1}),
        quota=(lambda state, p, t: jnp.where((state["N"] >= 1) | (p.guard == 0), 2.0, 0), {"N": -1}),
        accident=(lambda state, p, t: 0.01 * jnp.maximum(state["N"], 0), {"N": -1}),
    )
    runs = 1 if method == "mean" else 20
    with pytest.warns(sweep.SweepWarning, match=f"^For {runs} runs?: the transition 'quota' .* too little of N [^:]*$"):
        ds = final(model, grid={"guard": [0, 1]}, steps=15, replicates=runs, solver={"method": method})
    assert ds["N_final"].sel(guard=1).min() >= 0


@pytest.mark.thorough
def test_a_class_that_dies_away_under_the_mean_equations_is_not_said_to_be_overdrawn():
    model = model_of(
        {"S": 1e6, "E": 0.0, "I": 1.0},
        {"g": 1.0},
        infection=(lambda state, p, t: 2e-6 * p.g * state["S"] * state["I"], {"S": -1, "E": 1}),
        onset=(lambda state, p, t: p.g * state["E"], {"E": -1, "I": 1}),
        recovery=(lambda state, p, t: p.g * state["I"], {"I": -1}),
    )
    ds = final(model, grid={"g": [50, 300]}, steps=30, solver={"method": "mean"})
    np.testing.assert_allclose(ds["I_final"], 0, atol=1e-9)


def exits(order):
    """One in ten is a death."""
    both = {
        "recover": (lambda state, p, t: 0.9 * p.g * state["I"], {"I": -1}),
        "die": (lambda state, p, t: 0.1 * p.g * state["I"], {"I": -1, "D": 1}),
    }
    return model_of(lambda p: {"I": p.n, "D": 0.0}, {"g": 29.0, "n": 1.0}, **{name: both[name] for name in order})


@pytest.mark.thorough
@pytest.mark.parametrize("order", [("recover", "die"), pytest.param(("die", "recover"), marks=pytest.mark.exhaustive)])
def test_competing_exits_get_their_shares_of_a_long_leap_in_either_order(order):
    with pytest.warns(sweep.SweepWarning, match="I changes too fast for 16 leaps"):
        ds = final(exits(order), grid={"n": [1, 1e5]}, steps=2, replicates=4000, solver=LEAP)
    np.testing.assert_allclose((ds["D_final"] / ds["n"]).mean("replicate"), 0.1, atol=0.015)
    assert ds["D_final"].sel(n=1e5).mean() == pytest.approx(1e4, rel=0.01)
    assert not ds["I_final"].any()


turnover = model_of(
    {"N": 1000.0},
    {"d": 52.0},
    arrival=(lambda state, p, t: 1000 * p.d, {"N": 1}),
    death=(lambda state, p, t: p.d * state["N"], {"N": -1}),
)


@pytest.mark.parametrize("dt", [1, *(pytest.param(dt, marks=pytest.mark.exhaustive) for dt in (1e-9, 3e7))])
@pytest.mark.thorough
def test_the_warning_of_long_leaps_begins_where_an_sd_is_out_by_a_twentieth_in_any_unit_of_time(dt):
    """The number is Poisson. Leaps of length h make its variance greater, by a factor of 1 / (1 - dh / 2)."""
    keys = {"dt": dt, "steps": 3, "replicates": 4000, "solver": LEAP}
    quiet = final(turnover, params={"d": 3.1 / dt}, **keys)["N_final"]
    assert quiet.std() / 1000**0.5 == pytest.approx(1.05, abs=0.035)
    with pytest.warns(sweep.SweepWarning, match="For 4,000 runs: N changes too fast .* substeps: 128"):
        final(turnover, params={"d": 3.3 / dt}, **keys)


@pytest.mark.thorough
def test_the_advised_leaps_mend_a_fast_turnover():
    with pytest.warns(sweep.SweepWarning, match="N changes too fast") as caught:
        final(turnover, replicates=1000, solver=LEAP)
    ds = final(turnover, replicates=1000, solver=advised(caught))
    assert ds["N_final"].mean() == pytest.approx(1000, abs=4)
    assert ds["N_final"].std() == pytest.approx(1000**0.5, rel=0.08)


@pytest.mark.exhaustive
def test_the_advised_leaps_mend_a_season_that_is_shorter_than_a_leap():
    def births(state, p, t):
        return jnp.where((t > 100) & (t < 100.5), 2 * state["N"], 0)

    model = model_of({"N": 1e6}, birth=(births, {"N": 1}))
    with pytest.warns(sweep.SweepWarning, match="N changes too fast") as caught:
        final(model, dt=365, solver=LEAP)
    ds = final(model, dt=365, solver=advised(caught))
    assert ds["N_final"].item() == pytest.approx(1e6 * np.e, rel=0.03)


@pytest.mark.exhaustive
def test_the_advised_leaps_mend_a_fast_stage():
    model = model_of(
        {"a": 1e6, "b": 0.0},
        split=(lambda state, p, t: 3 * state["a"], {"a": -1, "b": 2}),
        back=(lambda state, p, t: 69 * state["b"], {"b": -1, "a": 1}),
    )
    with pytest.warns(sweep.SweepWarning, match="b changes too fast") as caught:
        final(model, solver=LEAP)
    ds = final(model, solver=advised(caught))
    right = linalg.expm([[-3, 69], [6, -69]]) @ [1e6, 0]
    np.testing.assert_allclose([ds["a_final"], ds["b_final"]], right, rtol=0.01)


@pytest.mark.thorough
def test_fast_growth_of_one_element_is_noticed_though_nothing_leaves():
    def birth(state, p, i):
        return {"n": jnp.zeros(2).at[i].add(1)}

    rate = lambda state, p, t: jnp.array([0.1, p.b]) * state["n"]  # noqa: E731
    model = model_of({"n": np.array([1e6, 100])}, {"b": 1.0}, birth=(rate, birth))
    with pytest.warns(sweep.SweepWarning, match="^For 1 run: n changes too fast"):
        final(model, grid={"b": [3, 3.5]}, solver=LEAP)


@pytest.mark.exhaustive
def test_a_run_that_has_stopped_earns_no_warning():
    model = model_of({"N": 1e4}, death=(lambda state, p, t: jnp.where(t > 1, 99, 1) * state["N"], {"N": -1}))
    sweep.run(replace(model, stop=lambda state, p, t: t >= 1), steps=3, solver=LEAP)


def seasons(t):
    return jnp.stack(
        [
            jnp.where((t % 1 > 0.1) & (t % 1 < 0.15), 20.0, 0),
            jnp.where(abs(t % 1 - 0.613) < 0.0005, 1000.0, 0),
            jnp.exp(-0.5 * ((t % 1 - 0.7) / 0.003) ** 2) / (0.003 * np.sqrt(2 * np.pi)),
            1 + jnp.cos(2 * np.pi * 16 * t),  # 0 at the middle of every leap
            1 - jnp.cos(2 * np.pi * t),
        ]
    )


@pytest.mark.thorough
@pytest.mark.parametrize("dt", [1, pytest.param(3e7, marks=pytest.mark.exhaustive)])
def test_a_leap_sees_short_seasons_and_quick_cycles(dt):
    """Each adds up to 1 in a year."""
    model = model_of({"n": np.zeros(5)}, birth=(lambda state, p, t: 1e6 / dt * seasons(t / dt), {"n": 1}))
    np.testing.assert_allclose(final(model, steps=2, dt=dt, solver=LEAP)["n_final"], 2e6, rtol=0.004)


@pytest.mark.exhaustive
def test_growth_within_a_short_season_is_noticed():
    model = model_of({"N": 1e4}, birth=(lambda state, p, t: state["N"] * seasons(t)[0], {"N": 1}))
    with pytest.warns(sweep.SweepWarning, match="N changes too fast") as caught:
        final(model, solver=LEAP)
    assert final(model, solver=advised(caught))["N_final"] == pytest.approx(1e4 * np.e, rel=0.05)


@pytest.mark.exhaustive
def test_a_rate_with_no_derivative_can_leap():
    def rate(state, p, t):
        like = jax.ShapeDtypeStruct((), state["N"].dtype)
        return jax.pure_callback(lambda N: N / 2, like, state["N"], vmap_method="expand_dims")

    ds = final(model_of({"N": 1e6}, death=(rate, {"N": -1})), solver=LEAP)
    assert ds["N_final"] == pytest.approx(1e6 * np.exp(-0.5), rel=0.02)


@pytest.mark.thorough
def test_the_filter_warns_of_long_leaps():
    table = {"data": {"t": [1, 2], "y": [990, 1020]}, "time": "t", "columns": {"N": "y"}, "particles": 64}
    with pytest.warns(sweep.SweepWarning, match="^For 1 run: N changes too fast"):
        sweep.run(turnover, grid={"d": [1, 9]}, observe=[{"log_likelihood": table}], solver=LEAP)


@pytest.mark.exhaustive
def test_a_fit_by_the_filter_warns_of_long_leaps_at_its_estimate():
    model = model_of(
        {"N": 20.0},
        {"a": 40.0},
        arrival=(lambda state, p, t: jnp.abs(p.a), {"N": 1}),
        death=(lambda state, p, t: 2 * state["N"], {"N": -1}),
    )
    table = {"data": {"t": [1, 2, 3, 4], "y": [18, 22, 25, 17]}, "time": "t", "columns": {"N": "y"}}
    keys = {"method": "mle", "prediction": "filter", "likelihood": "poisson", "particles": 64, "starts": 1}
    with pytest.warns(sweep.SweepWarning, match="At the estimate, N changes too fast for 4 leaps"):
        sweep.fit(model, **table, **keys, free={"a": 40}, solver=LEAP | {"substeps": 4})


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["exact", "leap"])
def test_the_reference_implementation_agrees(method):
    model = model_of(
        {"I": 0.15 * np.float32(100), "D": 0.0, "B": 4e6},
        recover=(lambda state, p, t: 9 * state["I"], {"I": -1}),
        die=(lambda state, p, t: 5 * state["I"], {"I": -1, "D": 1}),
        graze=(lambda state, p, t: 9 * seasons(t)[0], {"B": -0.1, "I": 1}),
    )
    with warnings.catch_warnings(action="ignore"):
        solver = {"method": method, "substeps": 4}
        assert final(model, steps=3, replicates=2, solver=solver, verify=True).encoding["verified"]


def test_too_many_kinds_of_transition_are_refused():
    death = Transition(lambda state, p, t: state["N"], {"N": -1})
    model = replace(turnover, transitions={f"death{i}": death for i in range(100_000)})
    with pytest.raises(sweep.SweepError, match=r"100,000 kinds of transition.* an array of rates"):
        sweep.run(model)
