"""Any method takes any likelihood: a toy one is listed, and is then fitted with no other change."""

import subprocess
import sys
from typing import get_args

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sweep
from sweep.engine.devices import find_devices
from sweep.fitting.interfaces.likelihood import Evaluation, Likelihood, LikelihoodKind, Noise, RandomStreams, Report
from sweep.fitting.likelihoods import LIKELIHOODS
from sweep.fitting.methods import METHODS
from sweep.fitting.parameters.bounds import Bounds
from sweep.fitting.parameters.vector import ParameterVector
from sweep.fitting.reading import read_fit
from sweep.fitting.request import KEYS, FitContext
from sweep.fitting.types import FitMethod, Prediction, Transform
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.request.counts.likelihoods import TRANSFORMS
from sweep.tables.series import TABLE_OPTIONS
from tests.toy import stepping

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

MODEL = stepping(lambda x, p, t, rng: p.level, 0.0, level=1.0)
COUNTS = np.random.default_rng(0).normal([[5], [8]], 1, (2, 16))
TABLE = pd.DataFrame({"pond": np.repeat(["a", "b"], 16), "t": np.tile(range(1, 17), 2), "x": COUNTS.ravel()})
KEYS_OF_TABLE = {"time": "t", "series": "pond", "columns": {"x": "x"}}
NOISE = 0.2


def toy_likelihood(context, offset=0.0):
    """Counts are normal about `level`, with an SD of 1. Each site's likelihood is estimated with lognormal noise."""
    request = context.request
    counts = request.counts.values
    vector = ParameterVector.from_columns(request.free, request.counts.series, request.pools)

    def evaluate(values, streams):
        levels = values[:, vector.indices_by_series, None]
        exact = vector.sum_by_site(stats.norm.logpdf(counts, levels).sum((2, 3))) + offset
        with streams.take(exact.size) as numbers:
            noise = np.random.default_rng([request.seed, numbers[0]]).normal(-(NOISE**2) / 2, NOISE, exact.shape)
        return Evaluation(exact + noise)

    def report(inference):
        return Report(np.broadcast_to(inference.estimate[vector.indices_by_series, None], counts.shape))

    return Likelihood(
        vector=vector,
        bounds=Bounds.from_params(list(vector.entries.values())),
        used=request.candidates,
        identity=Identity("toy", "toy", opaque=True),
        evaluate=evaluate,
        report=report,
        noise=Noise(),
    )


@pytest.fixture
def fit(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, "toy", LikelihoodKind(build=toy_likelihood, key="likelihood"))
    return lambda **keys: sweep.fit(MODEL, TABLE, **KEYS_OF_TABLE, likelihood="toy", starts=2, figures=False, **keys)


@pytest.mark.parametrize("by", [None, "series"])
def test_maximum_likelihood_with_a_new_noisy_likelihood(fit, by):
    ds = fit(method="mle", free={"level": {"start": 4, "by": by}})
    rows = COUNTS if by else COUNTS.reshape(1, -1)
    means, standard_error = rows.mean(1), rows.shape[1] ** -0.5
    assert_allclose(ds["estimate"], means, atol=0.2 * standard_error)
    assert_allclose([means - ds["lower"], ds["upper"] - means], 1.96 * standard_error, rtol=0.1)
    assert_allclose(ds["draws"].std("draw"), standard_error, rtol=0.15)
    assert ds["log_likelihood"] == pytest.approx(stats.norm.logpdf(rows, means[:, None]).sum(), abs=0.15)
    assert ds["log_likelihood_sd"] == pytest.approx(NOISE * np.sqrt(len(rows)), rel=0.3)


def test_mcmc_with_a_new_noisy_likelihood_against_the_conjugate_posterior(fit):
    ds = fit(method="mcmc", free={"level": {"start": 4, "prior": {"normal": [6, 0.25]}}}, draws=300, warmup=60)
    precision = 16 + COUNTS.size
    expected = (16 * 6 + COUNTS.sum()) / precision, precision**-0.5
    assert_allclose([ds["draws"].mean(), ds["draws"].std()], expected, atol=0.015)


def test_a_stored_fit_with_a_new_likelihood_is_checked(fit, monkeypatch):
    keys = {"method": "mle", "free": {"level": 4}, "output": "fit.zarr"}
    first = fit(**keys)
    with pytest.warns(sweep.SweepWarning, match="the likelihood was computed again, and agrees"):
        assert fit(**keys)["estimate"] == first["estimate"]
    changed = LikelihoodKind(build=lambda context: toy_likelihood(context, offset=3), key="likelihood")
    monkeypatch.setitem(LIKELIHOODS, "toy", changed)
    with pytest.raises(sweep.SweepError, match="so the model has changed"):
        fit(**keys)


def test_a_requests_choices_come_from_the_lists(fit, monkeypatch):
    with pytest.raises(sweep.SweepError, match="'bootstrap' does not go with method=mle and likelihood=toy"):
        fit(method="mle", free={"level": 4}, bootstrap=10)
    monkeypatch.setitem(METHODS, "newest", METHODS["mle"])
    with pytest.raises(sweep.SweepError, match="Choose from: cls, trajectory, curve, mle, mcmc, abc, newest"):
        fit(method="other", free={"level": 4})
    assert fit(method="newest", free={"level": 4}).attrs["method"] == "newest"


def test_the_types_name_all_that_is_listed():
    assert get_args(FitMethod) == tuple(METHODS)
    assert get_args(Prediction) == tuple(name for name, kind in LIKELIHOODS.items() if kind.key == "prediction")
    assert get_args(Transform) == TRANSFORMS
    assert set(TABLE_OPTIONS) <= set(KEYS)


def test_the_types_load_no_heavy_library():
    code = "import sys, sweep.fitting.types; assert not {'jax', 'pandas', 'xarray'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("prediction", ["trajectory", pytest.param("filter", marks=pytest.mark.thorough)])
def test_a_likelihood_gives_its_terms_by_site(prediction):
    """The model has no noise, so a filter's terms are exact too."""
    free = {"level": {"by": "series"}, "sd_x": 1}
    spec = KEYS_OF_TABLE | {"data": TABLE, "method": "mle", "prediction": prediction, "likelihood": "normal"}
    request = read_fit({"model": MODEL, "fit": spec | {"free": free}})
    with jax.enable_x64(True):
        likelihood = LIKELIHOODS[prediction].build(FitContext(request, find_devices("cpu", 1), shows_progress=False))
        terms = likelihood.evaluate(np.array([[5, 8, 1.0], [6, 6, 2.0]]), RandomStreams()).by_site
    expected = [stats.norm.logpdf(COUNTS, [[5], [8]], 1).sum(1), stats.norm.logpdf(COUNTS, 6, 2).sum(1)]
    assert_allclose(terms, expected, rtol=1e-5)
    assert likelihood.has_exact_gradient == LIKELIHOODS[prediction].has_exact_gradient != likelihood.is_noisy
