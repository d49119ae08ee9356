import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from replication import delay_behaviours as behaviours
from sweep.kernels.stages import leaving, staying

from . import reference

WHOLE = {
    "tau_H1": 12,
    "tau_H2": 1.2,
    "tau_H3": 2.2,
    "tau_H4": 1,
    "tau_P1": 10,
    "span_1": 1.6,
    "span_2": 2.6,
    "span_3": 3,
}
WHOLE |= {"shape_H1": 6, "shape_H2": 20, "rate_H2": 5, "shape_H4": 15, "shape_P1": 24, "rate_P1": 6, "a": 0.03}


@given(st.floats(0, 12), st.sampled_from([0, 0.7, 2, 6.5, 70]), st.floats(0.5, 3))
@pytest.mark.thorough
def test_a_stages_mean_duration_is_exact(minimum, shape, mean):
    with jax.enable_x64(True):
        shares = np.asarray(leaving(staying(minimum, shape, shape / mean or 1.0, 400, 0.25)))
    assert shares.sum() == pytest.approx(1, abs=1e-7)
    assert shares @ np.arange(400) / 4 == pytest.approx(minimum + mean * (shape > 0), abs=1e-6)


@pytest.mark.parametrize(
    ("slots", "within"),
    [([4], 0.02), pytest.param([1, 2, 4, 8], 0.002, marks=[pytest.mark.slow, pytest.mark.exhaustive])],
)
@pytest.mark.thorough
def test_convergence_to_the_linear_chain(slots, within):
    coarse, fine = (reference.development_delay(150, per_day, **WHOLE) for per_day in (50, 100))
    chain = 2 * fine - coarse  # Euler's error is in proportion to its step
    ds = sweep.run("development_delay", params=WHOLE, grid={"slots": slots}, steps=150)
    errors = abs(ds[["H4", "P2"]].to_dataarray().transpose("slots", "time", ...).values - chain).max(1) / chain.max(0)
    assert (errors[-1] < within).all()
    assert (errors[1:, 0] < errors[:-1, 0] / 3).all()  # second order would give a quarter
    assert (errors[1:, 1] < errors[:-1, 1]).all()  # a fixed life span puts a jump in the wasps' numbers


@pytest.fixture(scope="module")
def sets():
    return behaviours.latin_hypercube(300)


@pytest.fixture(scope="module")
def control(sets):
    return behaviours.simulate(sets)


@pytest.mark.thorough
def test_the_latin_hypercube(control):
    """The reference run is approximate. Where we differ from it, docs/models/development_delay.md says so."""
    cycling = control["H4_log_sd"] > 0.1
    assert (control["status"] == 0).all()
    assert control["host_extinction_censored"].all()
    assert control["wasp_extinction_censored"].mean() > 0.95
    assert cycling.mean() == pytest.approx(0.7, abs=0.06)
    assert behaviours.period_two(control).sum() > 0.75 * cycling.sum()
    assert sweep.match(control)["explained"].sum() > 0.7


@pytest.mark.thorough
def test_variable_H2_damps_the_cycle(sets, control):
    damped = behaviours.steadier(behaviours.simulate(behaviours.variable_H2(sets)), control)
    assert damped[behaviours.period_two(control)].mean() > 0.9  # we find 94%, and the reference run 97%


@pytest.mark.thorough
def test_high_variance_is_mostly_steadier_than_normal(sets, control):
    high, normal = (behaviours.simulate(behaviours.treatment(sets, sd)) for sd in (1.45, 0.4))
    assert behaviours.steadier(high, normal)[behaviours.period_two(control)].mean() == pytest.approx(0.68, abs=0.1)


@pytest.mark.slow
def test_a_held_out_set_is_matched(sets, control):
    held = sets.iloc[np.flatnonzero(behaviours.period_two(control))[:1]]
    daily = sweep.run("development_delay", sample={"table": held}).isel(sample=0)
    censuses = daily[["H4", "P2"]].sel(time=slice(12, None, 12)).reset_coords(drop=True).to_dataframe().reset_index()
    observed = sweep.probes(censuses, time="time", columns={"H4": "H4", "P2": "P2"}, drop=20)
    found = sweep.match(control, observed).isel(series=0, rank=0)
    assert found["nearest"] == held.index[0]
    np.testing.assert_allclose(found["parameters"], held[found["parameter"].values].iloc[0])
    neighbours = sweep.match(control.drop_sel(sample=held.index), observed)["nearest"][0]
    gaps = abs(control["H4_log_sd"] - observed["H4_log_sd"][0])
    assert gaps.sel(sample=neighbours).mean() < gaps.mean() / 2


@pytest.mark.thorough
def test_a_tail_beyond_the_lifespan_is_flagged(sets):
    with pytest.warns(sweep.SweepWarning, match="1 out_of_domain"):
        assert behaviours.simulate(sets[:2].assign(rate_H4=[4, 0.7]))["status"].values.tolist() == [0, 2]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_default_set_shows_the_papers_behaviours(sets):
    default = sets[:1].assign(
        **{name: value for name, value in vars(reference.parameters("development_delay")).items() if name in sets}
    )
    shown = behaviours.behaviours(default, "adults").iloc[0]
    assert shown[~shown].index.tolist() == ["Only high variance persists at k = 0.9128 (S15)"]
