"""`sample.correlation`."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sweep

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

MODEL = sweep.Model(outputs=lambda state, p: {"y": p.a + p.A.sum()}, params={"a": 1.0, "b": 1.0, "A": np.eye(2)})
RANGES = {"a": [0, 1], "b": {"log": [1, 100]}, "A[0,1]": [2, 3]}


def design(correlation=None, **keys):
    sample = {"n": 256, "ranges": RANGES, "correlation": correlation} | keys
    ds = sweep.run(MODEL, sample=sample, dry_run=True)
    return np.column_stack([ds[name] for name in RANGES]), ds


@pytest.mark.parametrize("method", ["lhs", "sobol", "random"])
@pytest.mark.parametrize("seed", range(3))
def test_the_ranks_are_correlated_and_the_strata_kept(method, seed):
    wanted = np.corrcoef(np.random.default_rng(seed).normal(size=(3, 6)))
    pairs = {"a,b": wanted[0, 1], "A[0,1], a": wanted[0, 2], "b,A[0,1]": wanted[1, 2]}
    sets, ds = design(pairs, method=method, seed=seed)
    np.testing.assert_allclose(stats.spearmanr(sets).statistic, wanted, atol=0.01)
    np.testing.assert_array_equal(np.sort(sets, 0), np.sort(design(method=method, seed=seed)[0], 0))
    again = sweep.run(**json.loads(ds.attrs["request"]) | {"model": MODEL}, dry_run=True)
    np.testing.assert_array_equal(again["b"], ds["b"])


def test_a_correlation_of_one_and_a_pair_left_out():
    found = stats.spearmanr(design({"a,b": -1})[0]).statistic
    np.testing.assert_allclose(found[0], [1, -1, 0], atol=0.005)


@pytest.mark.parametrize(
    ("correlation", "keys", "said"),
    [
        ({"a,b": 0.9, "a,A[0,1]": 0.9}, {}, "not positive semi-definite"),
        ({"a,b": 1.2}, {}, "from -1 to 1"),
        ({"a,b": 0.2, "b,a": 0.3}, {}, "each pair once"),
        ({"a,c": 0.2}, {}, "Unknown parameter"),
        ({"a": 0.2}, {}, "two parameters"),
        ({"a,b": 0.2}, {"method": "saltelli"}, "assume that the parameters are independent"),
        ({"a,b": 0.2}, {"n": 3}, "more sets"),
    ],
)
def test_what_cannot_be_is_refused(correlation, keys, said):
    with pytest.raises(sweep.SweepError, match=said):
        design(correlation, **keys)


@pytest.mark.parametrize(("most", "wanted"), [(1, 0.6), (1, -0.85), (2, 0.9), (9, 0.5)])
def test_an_integer_with_few_values_gets_its_correlation(most, wanted):
    sets, _ = design({"a,b": wanted}, ranges=RANGES | {"b": {"integer": [0, most]}})
    np.testing.assert_allclose(stats.spearmanr(sets).statistic[1], [wanted, 1, 0], atol=0.02)


def test_a_correlation_that_ties_rule_out_gets_a_warning():
    # With two equally common values, the most that there can be is the root of 3/4.
    with pytest.warns(sweep.SweepWarning, match=r"a and b is 0\.8[67] in the sample, and not 0\.95\. b has few"):
        design({"a,b": 0.95}, ranges=RANGES | {"b": {"integer": [0, 1]}})


def test_parameters_that_never_vary_apart_have_no_partial_correlation():
    model = sweep.Model(outputs=lambda s, p: {"y": p.a + p.b + p.A[0, 1]}, params=MODEL.params)
    ds = sweep.run(model, sample={"n": 200, "ranges": RANGES | {"b": [0, 1]}, "correlation": {"a,b": 1}})
    with pytest.warns(sweep.SweepWarning, match=r"undefined \(NaN\) for a, b:"):
        found = sweep.sensitivity(ds, "y_final")
    assert found["prcc_high"].isnull().values.tolist() == [True, True, False]
    assert found["prcc"][2] > 0.9


def test_a_correlated_sample_is_extended_by_a_table():
    sample = {"method": "random", "n": 8, "ranges": RANGES, "correlation": {"a,b": 0.8}}
    keys = {"output": "a.zarr", "figures": False, "extend": True}
    first = sweep.run(MODEL, sample=sample, **keys).load()
    with pytest.raises(sweep.SweepError, match=r"pairs the values anew.* a table"):
        sweep.run(MODEL, sample=sample | {"n": 16}, **keys)
    more = design({"a,b": 0.8}, n=8, seed=1)[1]
    table = pd.concat([pd.DataFrame({name: ds[name] for name in RANGES}) for ds in (first, more)])
    both = sweep.run(MODEL, sample=table, **keys)
    np.testing.assert_array_equal(both["y_final"][:8], first["y_final"])
    assert both["y_final"].count() == 16
