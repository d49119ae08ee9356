import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.request.sources import experiments
from sweep.request.sources.model_loading import load_model

from . import reference

ADULTS = ["X_a", "Y_a", "P_a"]


@pytest.mark.thorough
def test_reference_values():
    ds = sweep.run("learning_parasitoid", precision="float64")[ADULTS].sel(time=[4, 12, 500])
    expected = [(37.9657, 50.8301, 0), (7.0595, 49.1327, 175.2057), (8.5156, 30.8178, 222.6752)]
    np.testing.assert_allclose(ds.to_dataarray().T, expected, atol=5e-5)


@pytest.mark.parametrize(
    "params", [{"gamma": 0.9, "m": 0.7, "cutoff": 1}, {"preference": "fixed", "crowding": "printed", "x0": 40}]
)
@pytest.mark.thorough
def test_against_numpy(params):
    ds = sweep.run("learning_parasitoid", params=params, steps=80, precision="float64")
    np.testing.assert_allclose(
        ds[ADULTS].to_dataarray().T, reference.learning_parasitoid(80, **params)[0][..., 0], rtol=1e-8
    )


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.thorough
def test_noisy_coexistence_times_against_numpy(precision):
    params = {"noise": 0.5, "cutoff": 1, "gamma": 0.5}
    ds = sweep.run(
        "learning_parasitoid", params=params, replicates=4000, observe=["coexistence_time"], precision=precision
    )
    assert stats.ks_2samp(ds["coexistence_time"], reference.learning_parasitoid(500, 4000, **params)[1]).pvalue > 0.001


def test_the_defaults_are_the_published_values():
    tables = experiments.compose({"experiment": "coexistence"}, None).published.ishii_shimada
    for name, value in {**tables.table_s1.azuki, **tables.table_s2.br_08.azuki}.items():
        assert load_model("learning_parasitoid")[0].params[name].default == value


@pytest.mark.thorough
def test_figure_s1():
    starts = {"linspace": [1, 300, 48]}
    outcome = sweep.labels(sweep.run(experiment="outcome_map", grid={"x0": starts, "y0": starts})["outcome"])
    assert (outcome.sel(bean="azuki", wasp="no_wasp") == "Y_only").all()
    assert (outcome.sel(bean="black_eye", wasp="no_wasp") == "X_only").mean() == pytest.approx(0.34, abs=0.01)
    assert (outcome.sel(bean="azuki", wasp="learning_wasp") == "coexistence").all()
    assert set(outcome.sel(bean="black_eye", wasp="learning_wasp").values.flat) == {"coexistence", "X_only", "Y_only"}


@pytest.mark.thorough
def test_where_coexistence_begins_under_each_bracket():
    from replication.learning import first_coexistence

    # The reference run does not say from which starts it looked. From ours, each is within one step of the grid.
    found = first_coexistence()
    np.testing.assert_allclose([found["scaled"], found["printed"]], [[0.52, 0.38], [1.04, 0.80]], atol=0.0201)


@pytest.mark.thorough
def test_figure_s2():
    ds = sweep.run(experiment="coexistence", replicates=40, grid={"U": [0.2, 0.3, 0.4], "gamma": [0, 0.3, 0.4, 1]})
    everywhere = ds["coexistence_time"].mean("replicate")
    time = everywhere.sel(U=0.3)
    np.testing.assert_allclose(time.sel(a=0).mean(["m", "gamma"]), [22, 42], rtol=0.06)
    assert time.sel(gamma=0).max() < 120
    assert (time.sel(gamma=1).max("a") > 490).all()
    assert (time.isel(a=[1, -1]) < 60).all()
    for bean in ds["bean"]:
        np.testing.assert_allclose(time.sel(bean=bean, gamma=0.4).idxmax("a"), [0.1, 0.3, 0.8], rtol=0.3)
    assert (time.sel(bean="black_eye", gamma=0.3).max("a") > time.sel(bean="azuki", gamma=0.3).max("a")).all()
    assert abs(everywhere.mean(["a", "gamma"]) / time.mean(["a", "gamma"]) - 1).max() < 0.15
