"""Distributions in `sample.ranges`."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import sweep
from sweep.kernels.types import keys_of
from sweep.numerics.distributions import FAMILIES, Distribution
from tests.conftest import cli

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

PARAMS = {
    "free": 1.0,
    "other": 1.0,
    "rate": sweep.Param(0.5, above=0, high=1),
    "count": sweep.Param(2, low=1, high=6, integer=True),
    "A": sweep.Param(np.eye(2), low=0),
}
MODEL = sweep.Model(outputs=lambda state, p: {"y": p.free + 2 * p.other}, params=PARAMS)
EXAMPLES = {
    "normal": [0.8, 0.5],
    "halfnormal": 2,
    "lognormal": [-0.5, 0.7],
    "exponential": [3],
    "gamma": [2, 3],
    "beta": [2, 5],
    "uniform": [-1, 0.6],
}


def drawn(ranges, **keys):
    return sweep.run(MODEL, sample={"n": 512, "ranges": ranges} | keys, dry_run=True)


def test_ranges_and_priors_have_the_same_families():
    assert set(keys_of(sweep.types.Prior)) == set(FAMILIES) == set(EXAMPLES)
    assert set(keys_of(sweep.types.ScaledRange)) == {*FAMILIES, "linear", "log", "integer"}


@pytest.mark.parametrize("family", EXAMPLES)
def test_each_stratum_of_the_truncated_prior_has_one_set(family):
    """The distribution function is the integral of the density that a fit uses."""
    values = np.sort(drawn({"rate": {family: EXAMPLES[family]}}, n=50)["rate"])
    prior = Distribution(family, tuple(np.atleast_1d(EXAMPLES[family])))
    ends = [*values, min(prior.support[1], 1)]
    areas = np.array([integrate.quad(lambda x: np.exp(prior.log_density(np, x)), 0, end)[0] for end in ends])
    np.testing.assert_array_equal(np.floor(50 * areas[:-1] / areas[-1]), np.arange(50))


@pytest.mark.parametrize("method", ["lhs", "sobol", "random"])
def test_correlated_distributions_keep_their_values(method):
    ranges = {"free": {"lognormal": [0, 2]}, "A[0,1]": {"normal": [0, 1]}}
    ds = drawn(ranges, method=method, correlation={"free,A[0,1]": -0.6})
    assert stats.spearmanr(ds["free"], ds["A[0,1]"]).statistic == pytest.approx(-0.6, abs=0.01)
    assert stats.kstest(ds["A[0,1]"], stats.halfnorm.cdf).pvalue > 0.01
    np.testing.assert_array_equal(np.sort(ds["free"]), np.sort(drawn(ranges, method=method)["free"]))
    again = sweep.run(**json.loads(ds.attrs["request"]) | {"model": MODEL}, dry_run=True)
    np.testing.assert_array_equal(again["free"], ds["free"])


def test_the_request_records_only_the_limits_that_cut_a_distribution():
    ranges = {"rate": {"gamma": [2, 3]}, "A[0,1]": {"lognormal": [0, 1]}, "count": [1, 3]}
    assert json.loads(drawn(ranges).attrs["request"])["sample"]["truncated"] == {"rate": {"high": 1}}
    del ranges["rate"]
    assert "truncated" not in json.loads(drawn(ranges).attrs["request"])["sample"]


@pytest.mark.thorough
def test_a_sample_that_other_limits_cut_is_another_request():
    cut = MODEL.replace(params=PARAMS | {"free": sweep.Param(1.0, low=0)})
    sample = {"method": "sobol", "n": 8, "ranges": {"free": {"normal": [0.2, 0.5]}}}
    for name, model, other in (("whole.zarr", MODEL, cut), ("cut.zarr", cut, MODEL)):
        keys = {"steps": 0, "observe": ["final"], "figures": False, "output": name}
        ds = sweep.run(model, sample=sample, **keys).load()
        with pytest.raises(sweep.SweepError, match="truncated"):
            sweep.run(other, sample=sample, **keys)
        with pytest.raises(sweep.SweepError, match="truncated"):
            sweep.run(other, sample=sample | {"n": 16}, extend=True, **keys)
        with pytest.raises(sweep.SweepError, match="truncated"):
            sweep.replay(ds, other)
        assert sweep.replay(ds, model).attrs["differing"] == 0
        larger = sweep.run(model, sample=sample | {"n": 16}, extend=True, **keys)
        np.testing.assert_array_equal(larger["free"][:8], ds["free"])


def test_whole_numbers():
    counts = np.bincount(drawn({"count": {"normal": [2, 2]}})["count"])
    wanted = np.diff(stats.norm.cdf(np.arange(0.5, 7), 2, 2))
    np.testing.assert_allclose(counts, [0, *(512 * wanted / wanted.sum())], atol=2)
    assert np.bincount(drawn({"count": {"uniform": [0, 4]}})["count"]).tolist() == [0, 128, 128, 128, 128]


@pytest.mark.parametrize("mean", [-20, 21])
def test_a_far_tail_is_sampled_with_a_warning(mean):
    with pytest.warns(sweep.SweepWarning, match="from its tail"):
        values = drawn({"rate": {"normal": [mean, 1]}})["rate"]
    assert stats.kstest(values, stats.truncnorm(-mean, 1 - mean, mean).cdf).statistic <= 1 / 512


@pytest.mark.parametrize(
    ("ranges", "said"),
    [
        ({"rate": {"uniform": [2, 3]}}, "range is empty"),
        ({"rate": {"normal": [80, 1]}}, "range is empty"),
        ({"count": {"uniform": [1.2, 1.8]}}, "range is empty"),
        ({"free": {"uniform": [1, 1]}}, "low below high"),
        ({"free": {"normal": [1, 0]}}, "sd above 0"),
        ({"free": {"gamma": 1}}, r"give \[shape, rate\]"),
        ({"free": {"normal": [0, 1], "log": [1, 2]}}, "one distribution"),
        ({"free": {"lognorm": [0, 1]}}, "Did you mean 'lognormal'"),
        ({"free": {"lognormal": [1000, 1]}}, "range is empty|finite"),
        ({"A": {"normal": [0, 1]}}, "Name one element"),
    ],
)
def test_bad_ranges(ranges, said):
    with pytest.raises(sweep.SweepError, match=said):
        drawn(ranges)


@pytest.mark.thorough
def test_sobol_indices_of_a_sum_of_distributions():
    ranges = {"free": {"normal": [5, 2]}, "other": {"gamma": [3, 1]}}
    ds = sweep.run(MODEL, sample={"method": "saltelli", "n": 1024, "ranges": ranges}, steps=0, observe=["final"])
    np.testing.assert_allclose(sweep.sensitivity(ds, "y_final")["S1"], [4 / 16, 12 / 16], atol=0.03)


@pytest.mark.thorough
def test_from_yaml_and_the_command_line_to_a_decision():
    Path("experiment").mkdir()
    Path("model.py").write_text(
        "import sweep\n"
        "model = sweep.Model(outputs=lambda s, p: {'y': p.act * p.gain}, params={'act': 0.0, 'gain': 0.0, 'idle': 0.0})"
    )
    Path("experiment/gamble.yaml").write_text(
        "model: model.py:model\nsteps: 0\nobserve: [final]\ngrid: {act: [0, 1]}\noutput: gamble.zarr\n"
        "sample: {n: 1000, ranges: {gain: {log: [1, 2]}, idle: {exponential: 2}}}\n"
        "figures: {choice: {decide: {maximise: y_final}}}\n"
    )
    for _ in range(2):  # the second finds the store finished
        cli("--config-dir", ".", "+experiment=gamble", "sample.ranges.gain={normal:[0,1]}")
    assert Path("gamble.choice.png").exists()
    assert "chance_best" in cli("decide", "gamble.zarr", "maximise=y_final", "among=[act]")
    assert Path("gamble.decision.png").exists()
    cli("decide", "gamble.zarr", "maximize=y_final", "select.sample=0:99", "output=choice.csv")
    assert "regret" in Path("choice.csv").read_text()
    assert sweep.decide("gamble.zarr", maximise="y_final")["evpi"] == pytest.approx(stats.norm.pdf(0), abs=0.002)
