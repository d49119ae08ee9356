"""`sweep.decide`, against published examples and closed forms."""

import json
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import sweep
from sweep.analysis.decisions import payoffs
from sweep.store.variables import STATUSES, Column, result_attrs

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning", "error::RuntimeWarning")


def made(values, dims, paired=False, **coords):
    """A sweep that kept every run of the result `y`."""
    values = np.asarray(values, float)
    variables = {"y": (dims, values), "status": (dims, np.zeros(values.shape, np.int8))}
    coords = {name: ("sample", x) if name not in dims else x for name, x in coords.items()}
    return xr.Dataset(variables, coords, {"request": json.dumps({"paired": paired})})


def summarised(ds):
    runs = ds.sizes["replicate"]
    status = ds["status"].max("replicate")
    counts = xr.DataArray([runs, 0, 0], {"status_label": list(STATUSES)}) + 0 * status.astype(int)
    means = {"y_mean": ds["y"].mean("replicate"), "y_sem": ds["y"].std("replicate", ddof=1) / runs**0.5}
    return xr.Dataset({"status": status, "status_count": counts, **means}, attrs=ds.attrs)


def described(ds):
    """Give a made-up sweep's variables the attributes, and an encoding, as a store's have."""
    columns = {name: Column(array.values, name) for name, array in ds.data_vars.items()}
    for name, attrs in result_attrs(columns).items():
        ds[name].attrs = attrs
        ds[name].encoding = {"dtype": ds[name].dtype}
    return ds


def event_times(times, dims=("h", "replicate"), **coords):
    """A sweep of 10 steps, with the event `y`."""
    ds = made(times, dims, **coords)
    return described(ds.assign(y_censored=ds["y"] == 10).assign_attrs(stochastic=1))


def frogs():
    """Canessa et al. (2015): the number of frogs, by action and by whether the new site has the disease."""
    return made([[55, 135], [100, 100]], ("action", "disease"), action=["move", "wait"], disease=["present", "absent"])


def normal_loss(mean, sd):
    """The EVPI of a choice between 0 and a normal gain."""
    z = abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def gamble(gain, noise=0.0, replicates=1, seed=0, paired=False, **parameters):
    """A choice between nothing and `gain`, with noise in each run. Paired runs have most of their noise in common."""
    rng = np.random.default_rng(seed)
    dims = ("action", "sample", "replicate")
    shape = (2, len(gain), replicates)
    shared = [
        1 if paired is True or dim in (paired or ()) else size for dim, size in zip(dims[:2], shape, strict=False)
    ]
    draws = rng.normal(size=(*shared, replicates)) * np.array([1, 1.5])[:, None, None]
    return made(np.stack([0 * gain, gain])[..., None] + noise * draws, dims, paired, **parameters)


def strata(count, seed=0):
    return (np.random.default_rng(seed).permutation(count) + 0.5) / count


def test_the_frogs():
    found = sweep.decide(frogs(), maximise="y", among="action", over="disease", weights=[0.5, 0.5])
    assert found["expected"].values.tolist() == [95, 100]
    assert found["best"].values.tolist() == [False, True]
    assert found["regret"].values.tolist() == [22.5, 17.5]
    assert found["chance_best"].values.tolist() == [0.5, 0.5]
    assert found["evpi_low"] == found["evpi"] == found["evpi_high"] == found["evppi"].sel(parameter="disease") == 17.5


@pytest.mark.parametrize(
    "weights",
    [
        [1, 3],
        {"absent": 0.75, "present": 0.25},
        {"disease": [0.25, 0.75]},
        xr.DataArray([3, 1], {"disease": ["absent", "present"]}),
        xr.DataArray([3, 1], {"disease": ["absent", "present"]}).to_pandas(),
        pd.Series({"absent": 3, "present": 1}),
        {"disease": pd.Series({"absent": 3, "present": 1})},
        {"disease": xr.DataArray([3, 1], {"disease": ["absent", "present"]})},
        {"disease": xr.DataArray([1, 3], dims="disease")},
    ],
)
def test_each_form_of_weights(weights):
    found = sweep.decide(frogs(), maximize="y", over="disease", weights=weights)
    assert (found["expected"].values.tolist(), found["evpi"]) == ([115, 100], 0.25 * 45)


def test_the_normal_loss_integral():
    gain = stats.norm.ppf(strata(4000), 1, 2)
    found = sweep.decide(gamble(gain, a=gain, idle=strata(4000, 1)), maximise="y")
    assert found["evpi"] == pytest.approx(normal_loss(1, 2), rel=0.002)
    assert found["chance_best"][1] == pytest.approx(stats.norm.cdf(0.5), abs=0.001)
    assert found["expected_sem"][1] == pytest.approx(gain.std(ddof=1) / 4000**0.5)
    np.testing.assert_allclose(found["evppi"], [normal_loss(1, 2), 0], atol=0.002)


@pytest.mark.parametrize("keep", [lambda ds: ds, summarised])
def test_noise_does_not_inflate_the_normal_loss_integral(keep):
    gain = stats.norm.ppf(strata(8000), 1, 2)
    ds = gamble(gain, noise=2, replicates=10, a=gain)
    plain = ds["y"].mean("replicate").max("action").mean() - ds["y"].mean(["replicate", "sample"]).max()
    assert plain > 1.2 * normal_loss(1, 2)
    found = sweep.decide(keep(ds), maximise="y")
    assert found["evpi"] == pytest.approx(normal_loss(1, 2), rel=0.06)
    assert found["evppi"].item() == pytest.approx(normal_loss(1, 2), rel=0.06)
    assert found["evpi_low"] < normal_loss(1, 2) < found["evpi_high"]


def test_evppi_of_skewed_discrete_and_idle_parameters():
    rng = np.random.default_rng(1)
    skewed, other, idle = rng.normal(size=(3, 6000))
    count = rng.integers(0, 3, 6000)
    word = np.array(["wet", "dry"], object)[rng.integers(0, 2, 6000)]
    gain = 2 * skewed + other + np.array([-1, 2, -1])[count] + np.where(word == "wet", 1, -1)
    ds = gamble(gain - gain.mean(), skewed=np.exp(6 * skewed), count=count, word=word, idle=idle, fixed=0 * idle)
    found = sweep.decide(ds, maximise="y")["evppi"]
    np.testing.assert_allclose(found, [normal_loss(0, 2), 2 / 3, 1 / 2, 0, 0], atol=0.04)


@pytest.mark.parametrize("paired", [False, True, ["action"], ["sample"]])
def test_standard_errors_match_the_scatter_of_repeated_sweeps(paired):
    """The repeats lie along a dimension that is kept."""
    rng = np.random.default_rng(0)
    repeats = [gamble(rng.normal(0.5, 1, 30), 2, 12, seed, paired) for seed in range(150)]
    with pytest.warns(sweep.SweepWarning, match="same draws") if paired in (True, ["sample"]) else nullcontext():
        found = sweep.decide(xr.concat(repeats, "repeat"), maximise="y", among="action")
    ratio = found["expected"].std("repeat") / (found["expected_sem"] ** 2).mean("repeat") ** 0.5
    np.testing.assert_allclose(ratio, 1, atol=0.15)
    assert ((found["evpi_low"] <= normal_loss(0.5, 1)) & (normal_loss(0.5, 1) <= found["evpi_high"])).mean() > 0.92


@pytest.mark.parametrize("keep", [lambda ds: ds, summarised])
@pytest.mark.parametrize("paired", [False, True])
def test_the_error_over_scenarios_is_that_of_the_runs(keep, paired):
    ds = gamble(np.array([-1.0, 0, 3]), 1, 50, paired=paired).rename(sample="climate")
    weights = xr.DataArray([0.2, 0.3, 0.5], dims="climate")
    if paired:
        wanted = (weights * ds["y"]).sum("climate").var("replicate", ddof=1)
    else:
        wanted = (weights**2 * ds["y"].var("replicate", ddof=1)).sum("climate")
    if paired and keep is summarised:
        ds.attrs["request"] = json.dumps({"paired": ["climate"]})
    found = sweep.decide(keep(ds), maximise="y", over="climate", weights=weights)
    np.testing.assert_allclose(found["expected_sem"], np.sqrt(wanted / 50))


def test_pure_noise_has_no_value():
    values = np.random.default_rng(0).normal(size=(100, 4, 6, 20))
    found = sweep.decide(made(values, ("repeat", "h", "climate", "replicate")), maximise="y", among="h", over="climate")
    assert (found["evpi_low"] == 0).mean() > 0.95
    assert found["evpi"].median() < 0.3 * values.mean(-1).max(1).mean()


def test_with_no_uncertainty_information_has_no_value():
    ds = gamble(np.zeros(1), 1, 8).isel(sample=0)
    found = sweep.decide(ds, maximise="y")
    assert found["evpi"] == found["evpi_high"] == 0
    np.testing.assert_allclose(found["expected_sem"], ds["y"].std("replicate", ddof=1) / 8**0.5)


def test_a_summary_of_paired_runs_says_what_it_cannot_know():
    ds = summarised(gamble(np.zeros(50), 1, 5, paired=["action"]))
    with pytest.warns(sweep.SweepWarning, match="Keep every run"):
        assert sweep.decide(ds, maximise="y")["evpi_low"] == 0


def test_one_run_of_a_stochastic_model_gives_no_evpi():
    ds = gamble(np.zeros(50), 1).assign_attrs(stochastic=1)
    with pytest.warns(sweep.SweepWarning, match="two or more replicates"):
        found = sweep.decide(ds, maximise="y")
    assert np.isnan(found["evpi"])
    assert found["evpi_low"] == 0 < found["evpi_high"]


@pytest.mark.parametrize("keep", [lambda ds: ds, summarised])
@pytest.mark.parametrize("scale", [1e-30, -1, 1e30])
def test_answers_do_not_depend_on_units(scale, keep):
    gain = np.random.default_rng(0).normal(size=100)
    wanted = sweep.decide(keep(gamble(gain, 1, 6, a=gain)), maximise="y")
    ds = gamble(gain, 1, 6, a=gain * abs(scale))
    found = sweep.decide(keep(ds.assign(y=scale * (ds["y"] + 100))), **{"maximise" if scale > 0 else "minimise": "y"})
    for name in ("expected_sem", "regret", "evpi", "evpi_low", "evpi_high", "evppi"):
        np.testing.assert_allclose(found[name] / abs(scale), wanted[name], rtol=1e-8, err_msg=name)
    np.testing.assert_array_equal(found["chance_best"], wanted["chance_best"])


def test_ties_are_shared():
    ds = made([[0.1, 0.2, 0.3, 1], [0.3, 0.2, 0.1, 1], [0, 0, 0, 1]], ("h", "climate"))
    found = sweep.decide(ds, maximise="y", over="climate")
    assert found["best"].values.tolist() == [True, True, False]
    np.testing.assert_allclose(found["chance_best"], np.array([11, 11, 2]) / 24)


@pytest.mark.parametrize(("status", "value"), [(1, 9), (-1, 9), (0, np.nan), (0, np.inf)])
def test_a_policy_does_not_win_by_losing_its_bad_runs(status, value):
    ds = made([[[9, 9], [9, -99]], [[1, 1], [1, 1]]], ("h", "climate", "replicate"))
    ds["status"][0, 1, 1] = status
    ds["y"][0, 1, 1] = value
    with pytest.warns(sweep.SweepWarning, match="1 of 2 alternatives"):
        found = sweep.decide(ds, maximise="y", over="climate")
    assert found["best"].values.tolist() == [False, True]
    assert found["failed"].values.tolist() == [0.5, 0]
    assert np.isnan(found["expected"][0])
    assert sweep.decide(ds, maximise="y", over="climate", weights=[1, 0])["best"][0]
    with pytest.warns(sweep.SweepWarning, match="1 of 1 alternatives"):
        assert not sweep.decide(ds.isel(h=[0]), maximise="y", over="climate")["best"].any()


def test_several_dimensions_of_each_kind_read_in_small_slabs(monkeypatch):
    monkeypatch.setattr(payoffs, "_TABLE_SIZE", 64)
    monkeypatch.setattr(payoffs, "_SLAB_SIZE", 16)
    dims = ("a", "rain", "site", "b", "pest", "replicate")
    ds = made(np.random.default_rng(0).normal(size=(2, 2, 2, 3, 2, 23)), dims)
    weights = {"rain": [0.3, 0.7], "pest": [0.9, 0.1]}
    found = sweep.decide(ds, minimise="y", among=["b", "a"], over=["pest", "rain"], weights=weights)
    joint = xr.DataArray(weights["rain"], dims="rain") * xr.DataArray(weights["pest"], dims="pest")
    wanted = (ds["y"].mean("replicate") * joint).sum(["rain", "pest"]).transpose("site", "b", "a")
    np.testing.assert_allclose(found["expected"], wanted)
    np.testing.assert_array_equal(found["best"], wanted == wanted.min(["a", "b"]))
    assert found["evppi"].sizes == {"site": 2, "parameter": 2}


def test_the_value_of_learning_each_axis_of_scenarios():
    gain = np.array([[3.0, 1.0], [-1.0, -2.0]])
    found = sweep.decide(made([0 * gain, gain], ("h", "rain", "pest")), maximise="y", over=["rain", "pest"])
    assert found["evppi"].to_series().to_dict() == {"rain": 0.75, "pest": 0.25}


def test_the_pareto_front():
    ds = made([1, 2, 2, 3, 3, 9], ("h",)).assign(cost=("h", [1, 1, 2, 5, 5, np.nan]))
    with pytest.warns(sweep.SweepWarning, match="no finite cost"):
        found = sweep.decide(ds, maximise="y", minimise="cost")
    assert found["pareto"].values.tolist() == [False, True, False, True, True, False]
    assert found["best"].sel(objective="cost").values.tolist() == [True, True, False, False, False, False]
    assert not found["evpi"].any()


def test_a_label_or_an_element_as_the_objective():
    """A run to which no label applies has the code -1."""
    ds = made(np.zeros((2, 4)), ("h", "replicate"))
    ds["fate"] = (("h", "replicate"), [[0, 0, 1, -1], [1, 1, 1, 0]], {"flag_meanings": "no_result both_live one_dies"})
    ds["N"] = ds["y"] + xr.DataArray([3, 5], {"stage": ["young", "old"]})
    found = sweep.decide(ds, maximise=["fate.both live", "N[old]"])
    assert found["expected"].values.tolist() == [[0.5, 0.25], [5, 5]]
    with pytest.raises(sweep.SweepError, match="name a label"):
        sweep.decide(ds, maximise="fate")


def test_a_shorter_run_does_not_pass_for_a_safer_one():
    ds = made([[5, 5], [8, 10]], ("h", "replicate")).assign(
        y_censored=(("h", "replicate"), [[True, True], [False, True]])
    )
    with pytest.warns(sweep.SweepWarning, match="left out"):
        assert sweep.decide(ds, minimise="y")["best"].values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("change", "name", "said"),
    [
        (lambda ds: ds[["y", "status"]], "y", "Without both y and y_censored"),
        (lambda ds: ds[["y"]], "y_mean", "Without both y and y_censored"),
        (lambda ds: ds.rename(y="loss"), "loss", "rename both or neither"),
        (lambda ds: ds.mean("replicate", keep_attrs=True), "y", "has been averaged"),
    ],
)
def test_an_event_needs_its_censoring_flags(change, name, said):
    with pytest.raises(sweep.SweepError, match=said):
        sweep.decide(change(event_times([[10, 10, 4], [10, 2, 3]])), minimise=name)


def test_an_event_may_be_renamed_with_its_flags():
    ds = event_times([[10, 10, 4], [10, 2, 3]]).rename(y="loss", y_censored="loss_censored")
    np.testing.assert_allclose(sweep.decide(ds, minimise="loss")["expected"], [1 / 3, 2 / 3])


def test_a_failed_run_does_not_count_once_status_is_dropped():
    ds = event_times([[10, 4], [np.nan, 3]]).drop_vars("status")
    with pytest.warns(sweep.SweepWarning, match="left out"):
        assert sweep.decide(ds, maximise="y")["best"].values.tolist() == [True, False]
    with pytest.warns(sweep.SweepWarning, match="Keep `status`"):
        sweep.decide(ds, maximise="y_censored")
    with pytest.raises(sweep.SweepError, match="needs `status` and `status_count`"):
        sweep.decide(summarised(gamble(np.ones(3), 1, 4)).drop_vars("status"), maximise="y")


def test_an_objective_that_was_computed_from_censored_times_gets_a_warning():
    ds = event_times([[10, 10, 4], [1, 2, 3]], h=[0, 1])
    with xr.set_options(keep_attrs=True):
        ds["utility"] = ds["y"] - 5 * ds["h"]
    with pytest.warns(sweep.SweepWarning, match="utility was computed from the times to y"):
        np.testing.assert_allclose(sweep.decide(ds, maximise="utility")["censored"], [2 / 3, 0])


def test_your_own_variables_in_a_summary():
    ds = described(summarised(made([[1, 3], [4, 6]], ("h", "replicate"))))
    added = ds.assign(y=-ds["y_mean"])
    assert sweep.decide(added, maximise="y")["expected"].values.tolist() == [-2, -5]
    assert sweep.decide(added, maximise="y_mean")["expected"].values.tolist() == [2, 5]
    rescaled = ds.assign(y_mean=1000 * ds["y_mean"])
    with pytest.raises(sweep.SweepError, match="y_mean has been changed and y_sem has not"):
        sweep.decide(rescaled, maximise="y")
    found = sweep.decide(rescaled.assign(y_sem=1000 * ds["y_sem"]), maximise="y")
    np.testing.assert_allclose(found["expected_sem"], 1000)


def test_an_event_that_never_happened_is_not_impossible():
    ds = event_times(np.full((2, 100), 10))
    with pytest.warns(sweep.SweepWarning, match="Give more runs"):
        errors = sweep.decide(ds, minimise="y")["expected_sem"]
    np.testing.assert_allclose(3 * errors, stats.beta.ppf(0.95, 1, 100), rtol=0.02)  # the exact one-sided limit
    certain = ds.isel(replicate=0).assign_attrs(stochastic=0)
    assert not sweep.decide(certain, minimise="y")["expected_sem"].any()


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"maximise": None}, "Say what is wanted"),
        ({"maximise": "z"}, "Unknown result in maximise"),
        ({"minimise": "y"}, "named twice"),
        ({"among": "acton"}, "Did you mean 'action'"),
        ({"over": "sample"}, "Unknown dimension in over"),
        ({"over": None}, "with `among`"),
        ({"among": "disease"}, "both"),
        ({"weights": [1]}, "each of the 2 values"),
        ({"weights": [1, -1]}, "0 or more"),
        ({"weights": [0, 0]}, "not all 0"),
        ({"weights": {"present": 1}}, "absent needs a weight"),
        ({"weights": xr.DataArray([1, 1], dims="action")}, "only along"),
        ({"weights": {"disease": xr.DataArray([1, 1], dims="action")}}, "along disease alone"),
        ({"weights": pd.Series([1, 2, 3], ["absent", "present", "absent"])}, "two weights"),
        ({"weights": [1, 1], "over": None, "among": "action"}, "dimensions of `over`"),
    ],
)
def test_bad_input(keys, said):
    with pytest.raises(sweep.SweepError, match=said):
        sweep.decide(frogs(), **{"maximise": "y", "over": "disease"} | keys)


@pytest.mark.thorough
def test_runs_are_not_all_held_at_once(tmp_path):
    values = np.broadcast_to(np.arange(2.0)[:, None, None], (2, 5, 4_000_000))
    ds = xr.Dataset({"y": (("h", "climate", "replicate"), values)})
    tracemalloc.start()
    found = sweep.decide(ds, maximise="y", over="climate")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found["expected"], [0, 1])
    assert peak < values.nbytes / 2


@pytest.mark.thorough
def test_a_store_and_its_summary_name_the_same_objectives():
    model = sweep.Model(
        init=lambda p, rng: {"N": 1.0},
        step=lambda state, p, t, rng: {"N": state["N"] + p.r - p.h + rng.normal()},
        events={"collapse": lambda state, p, t: state["N"] < 0},
        params={"r": 0.0, "h": 0.0},
    )
    keys = {"grid": {"h": [0, 0.5]}, "sample": {"n": 24, "ranges": {"r": [0, 1]}}, "replicates": 10, "steps": 5}
    keys |= {"observe": ["collapse", "mean"], "figures": False}
    runs = sweep.run(model, **keys, output="runs.zarr")
    wanted = [runs["N_mean"], ~runs["collapse_censored"], runs["collapse"]]
    for ds in ("runs.zarr", sweep.run(model, **keys, summary=True)):
        with pytest.warns(sweep.SweepWarning, match="times to collapse are censored"):
            found = sweep.decide(ds, maximise="N_mean", minimise=["collapse", "collapse_mean", "h"])
        np.testing.assert_allclose(found["expected"][:3], [y.mean(["sample", "replicate"]) for y in wanted], rtol=1e-5)
        np.testing.assert_allclose(found["censored"].sel(objective="collapse_mean"), 1 - found["expected"][1])
