import numpy as np
import pytest

import sweep

from . import reference

TWO_SPECIES = {"Y0": 0, "eta_p": 37, "k_p": 0.11, "a_p": 0.33}
STATE = ["N", "P", "Y", "n", "p", "y"]


@pytest.mark.thorough
def test_two_species():
    ds = sweep.run(
        "coevolution", params=TWO_SPECIES, grid={"gradient": ["exact", "published"], "G_p": [0, 0.01]}, steps=5000
    )
    exact, published = (
        ds[["N", "P", "n"]].sel(G_p=0, time=[500, 5000]).to_dataarray().transpose("gradient", "time", ...)
    )
    np.testing.assert_allclose(exact[0], (533.1408, 5.0943, 1.5682), atol=5e-5)
    np.testing.assert_allclose(exact[1], (605.152, 0.7088, 2.1791), atol=1e-4)
    np.testing.assert_allclose(published, [(578.566, 2.507, 1.871), (606.256, 0.612, 2.204)], atol=5e-4)
    parasitism = ds["parasitism_p"].sel(gradient="exact", time=[10, 5000])
    np.testing.assert_allclose(parasitism, [(0.28, 0.02), (0.29, 0.29)], atol=0.008)
    # The first step gives the slopes of fitness: a trait moves by G times the slope over the fitness.
    first = ds.sel(G_p=0.01, time=1)
    np.testing.assert_allclose((first["n"] - 1) / 0.01 * first["N"] / 700, [0.016568, 0.032702], atol=5e-7)
    np.testing.assert_allclose((first["p"] - 0.9) / 0.01 * first["P"] / 10, [0.174668, 0.225715], atol=5e-7)


@pytest.mark.thorough
def test_three_species():
    ds = sweep.run("coevolution", steps=1000, observe=["trajectory", "survivors"])
    np.testing.assert_allclose(
        ds[["N", "Y", "n", "y"]].sel(time=1000).to_dataarray(), (213.1245, 14.9964, 5.9068, 5.5039), atol=5e-5
    )
    assert sweep.labels(ds["survivors"]) == "sexual"
    assert (ds["y"].sel(time=slice(500)) == 0.9).all()
    np.testing.assert_allclose(ds[STATE].to_dataarray().T, reference.coevolution(1000), rtol=1e-6, atol=1e-9)


@pytest.mark.thorough
def test_the_constraint_keeps_traits_in_order():
    ds = sweep.run("coevolution", params=TWO_SPECIES | {"G_p": 0.01}, grid={"constraint": [False, True]}, steps=5000)
    assert ((ds["n"] >= ds["p"]) & (ds["p"] >= 0)).all("time").values.tolist() == [False, True]


@pytest.mark.thorough
def test_a_cost_beyond_the_rate_is_out_of_domain():
    with pytest.warns(sweep.SweepWarning, match="2 out_of_domain"):
        ds = sweep.run(
            "coevolution", grid={"case": {"cases": {"fine": {}, "host": {"C_n": 21}, "wasp": {"C_p": 60}}}}, steps=5
        )
    assert ds["status"].values.tolist() == [0, 2, 2]


def test_the_published_gradient_is_refused_for_three_species():
    with pytest.raises(sweep.SweepError, match="set Y0=0"):
        sweep.run("coevolution", params={"gradient": "published"})
