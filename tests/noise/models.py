"""Small stochastic differential equations, and helpers to compare their runs with theory."""

import numpy as np

import sweep


def scalar(start, drift, noise, params=None, **others):
    """A model of one variable, N, whose `drift` and `noise` are functions of (N, p)."""
    return sweep.Model(
        params=params or {"unused": 0.0},
        init=lambda p, rng: {"N": start(p) if callable(start) else start},
        rates=lambda s, p, t: {"N": drift(s["N"], p)},
        diffusion=lambda s, p, t: {"N": noise(s["N"], p)},
        **others,
    )


def finals(model, name="N", **keys):
    """Each run's last value, in float64."""
    return sweep.run(model, observe=["final"], **keys)[f"{name}_final"].values.astype(float)


def assert_mean(values, expected, bias=0.0):
    """Assert that the mean along the last axis is within four standard errors, and a relative `bias`, of `expected`."""
    values = np.asarray(values, float)
    error = values.std(-1) / np.sqrt(values.shape[-1])
    assert np.all(abs(values.mean(-1) - expected) <= 4 * error + bias * abs(np.asarray(expected))), (
        values.mean(-1),
        expected,
        error,
    )
