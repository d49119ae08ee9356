"""`verify` compares the times of events under noise with the reference implementation's."""

import jax.numpy as jnp
import pytest

import sweep
from sweep.kernels.runtime.dynamics.sde import crossings

from .models import scalar

pytestmark = pytest.mark.exhaustive


def verified(start):
    """Verify a few runs of geometric Brownian motion with a moving level. Each `start` is compiled by itself."""
    events = {"low": lambda s, p, t: jnp.log(s["N"]) < 0.01 * t - 0.4}
    model = scalar(start, lambda n, p: 0, lambda n, p: 0.2 * n, events=events, solver={"substeps": 1})
    return sweep.run(model, steps=24, replicates=4, observe=["low"], verify=True).encoding["verified"]


def test_the_times_of_events_are_compared():
    report = verified(1.0)
    assert report.startswith("no difference")
    assert "not compared" not in report


def test_a_wrong_time_within_a_substep_is_found(monkeypatch):
    right = crossings._passage_fraction
    monkeypatch.setattr(crossings, "_passage_fraction", lambda *arguments: 1 - right(*arguments))
    with pytest.raises(sweep.SweepError, match="the time of `low`"):
        verified(1.01)


def test_crossings_that_are_missed_are_found(monkeypatch):
    right = crossings.Bridge._crossing

    def only_certain(*arguments):
        crossing = right(*arguments)
        return crossing._replace(has_crossed=crossing.is_certain)

    monkeypatch.setattr(crossings.Bridge, "_crossing", only_certain)
    with pytest.raises(sweep.SweepError, match="the time of `low`"):
        verified(1.02)
