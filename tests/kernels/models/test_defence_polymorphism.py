import jax
import numpy as np
import pytest
from scipy import stats

import sweep
from sweep.kernels.model import Params
from sweep.kernels.models.defence_polymorphism import log_likelihood

from . import reference


@pytest.mark.thorough
def test_diet_choice_and_the_equilibrium():
    observe = ["acceptance", "equilibrium", "polymorphism", "fitness_hairy", "fitness_glabrous"]
    grid = {"f0": [0, 0.113496, 0.525147, 1], "c": [0.22, 0.01, 0.7], "e": [0.58, 1.81, 3]}
    ds = sweep.run(
        "defence_polymorphism", params={"patches": 1}, grid=grid, steps=0, observe=observe, precision="float64"
    )
    published = ds.sel(c=0.22, e=0.58)
    np.testing.assert_allclose(published["acceptance"][[0, 1, 3]], [0.428981, 0.5, 0.903261], atol=1e-6)
    np.testing.assert_allclose(ds["equilibrium"][0, :, 0], [0.525147, 1, 0], atol=1e-6)
    assert sweep.labels(ds["polymorphism"])[0, :, 0].values.tolist() == ["coexistence", "hairy_only", "glabrous_only"]
    assert published["fitness_hairy"][0] > 1 < published["fitness_glabrous"][3]
    assert published["fitness_hairy"][2] == pytest.approx(1, abs=1e-5)
    assert (ds["acceptance"].sel(e=[1.81, 3]) == 1).all()


@pytest.mark.thorough
def test_figure_3b():
    ds = sweep.run(experiment="defence_frequency", grid={"f0": [0.1, 0.3, 0.5, 0.7, 0.9]}).mean("replicate")
    choosing = ds.sel(beetle="diet_choice")
    np.testing.assert_allclose(choosing["frequency_final"], [0.183, 0.390, 0.517, 0.651, 0.854], atol=0.003)
    assert choosing["mean_patch_final"].sel(f0=0.5) == pytest.approx(7.50, abs=0.04)
    assert (ds["frequency_final"].sel(beetle="no_diet_choice") < ds["f0"]).all()


@pytest.mark.thorough
def test_against_numpy():
    params = {"patches": 20, "m_d": 0.1, "d": 0.4, "patch_size": 3, "R": 20, "f0": 0.3}
    ds = sweep.run("defence_polymorphism", params=params, replicates=4000, steps=4, observe=["final"])
    for morph, theirs in zip(("hairy", "glabrous"), reference.defence_polymorphism(4, 4000, **params), strict=True):
        assert stats.ks_2samp(ds[f"{morph}_final"], theirs).pvalue > 0.001


@pytest.mark.thorough
def test_the_likelihood_is_the_convolution():
    p = reference.parameters("defence_polymorphism", m_d=0.05)
    before, after = np.array([[3.0, 0, 12], [5, 0, 1]]), np.array([[4.0, 1, 0], [2, 0, 7]])
    recruits, survival = reference.defence_rates(p, *before)
    k = np.arange(20)[:, None, None]
    chances = (stats.binom.pmf(k, before, survival) * stats.poisson.pmf(after - k, recruits * survival)).sum(0)
    with jax.enable_x64(True):
        counts = [
            {"hairy": np.append(x[0], np.nan)[None], "glabrous": np.append(x[1], 2)[None]} for x in (before, after)
        ]
        ours = log_likelihood(*counts, Params(vars(p)))
    np.testing.assert_allclose(ours[0], [*np.log(chances).sum(0), 0], rtol=1e-9)
