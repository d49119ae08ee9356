"""Array parameters, their named axes, and their elements."""

import json
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sweep
from sweep.cli import overrides
from sweep.tables.matrices import read_matrix
from tests.conftest import assert_same_bits

A, N0 = np.array([[0, 3.0], [0.2, 0.8]]), np.array([10.0, 5])
leslie = sweep.Model(
    init=lambda p, rng: {"n": p.n0},
    step=lambda state, p, t, rng: {"n": p.A @ state["n"]},
    params={"A": sweep.Param(A.tolist(), low=0), "n0": N0},
    coords={"stage": ["young", "adult"]},
    dims={"n": ["stage"], "n0": ["stage"], "A": ["stage", "stage"]},
    steps=3,
)


def changed(row, column, value, matrix=A):
    matrix = matrix.copy()
    matrix[row, column] = value
    return matrix


def projected(*matrices):
    return [np.linalg.matrix_power(each, 3) @ N0 for each in matrices]


def test_an_element_is_swept_stored_and_exported():
    grid = {"survival": {"linspace": [0.5, 0.9, 2], "sets": ["A[adult,adult]"]}, "A[0, 1]": [2]}
    ds = sweep.run(leslie, grid=grid, params={"A[adult,young]": 0.4}, output="a.zarr", figures=False)
    assert ds["n"].dims == ("survival", "A[0,1]", "time", "stage")
    assert ds["stage"].values.tolist() == ["young", "adult"]
    np.testing.assert_allclose(
        ds["n"][:, 0, -1], projected(*(np.array([[0, 2], [0.4, s]]) for s in (0.5, 0.9))), rtol=1e-6
    )
    assert_same_bits(ds, sweep.run(**json.loads(ds.attrs["request"]) | {"model": leslie}))
    assert set(pd.read_csv(*sweep.export(ds, "a.csv"))["stage"]) == {"young", "adult"}
    assert sweep.export(ds, "a.nc")


def test_an_element_is_sampled():
    for sample in ({"n": 4, "ranges": {"A[1,1]": [0, 1]}}, pd.DataFrame({"A[1,1]": [0.1, 0.2]})):
        ds = sweep.run(leslie, sample=sample, observe=["final"])
        np.testing.assert_allclose(
            ds["n_final"], projected(*(changed(1, 1, x) for x in ds["A[1,1]"].values)), rtol=1e-5
        )


def test_cases_take_whole_arrays_tables_and_elements():
    Path("b.csv").write_text(",adult,young\nadult,0.5,0.1\nyoung,2,0\n")
    cases = {"usual": {}, "double": {"A": 2 * A}, "file": {"A": {"table": "b.csv"}}, "one": {"A[young,young]": 1}}
    ds = sweep.run(leslie, grid={"site": {"cases": cases}}, observe=["final"])
    np.testing.assert_allclose(
        ds["n_final"], projected(A, 2 * A, np.array([[0, 2], [0.1, 0.5]]), changed(0, 0, 1)), rtol=1e-6
    )


def test_elements_are_observed_and_a_matrix_gets_two_dimensions():
    model = replace(leslie, outputs=lambda state, p: {"n": state["n"], "A": p.A})
    observe = ["trajectory", {"max": {"variables": "n[adult]"}}, {"time_to": {"variable": "n[young]", "above": 17}}]
    ds = sweep.run(model, observe=observe)
    assert ds["A"].sel(time=0, stage="young", stage_2="adult") == 3
    assert (ds["n[adult]_max"], ds["time_to"]) == (ds["n"].sel(stage="adult").max(), 2)


@pytest.mark.thorough
def test_one_species_of_an_array_invades():
    """A Ricker resident's mean is 1, so the invader's rate is r (1 - alpha)."""
    model = sweep.Model(
        init=lambda p, rng: {"n": jnp.full(2, 0.3)},
        step=lambda s, p, t, rng: {"n": s["n"] * jnp.exp(p.r * (1 - p.alpha @ s["n"]))},
        params={"r": [1.5, 0.7], "alpha": np.ones((2, 2))},
        coords={"species": ["resident", "new one"]},
        dims={"n": "species"},
    )
    ds = sweep.run(model, grid={"alpha[1,0]": [0.5, 1.5]}, observe=[{"invasion": {"invader": "n[new one]"}}])
    np.testing.assert_allclose(ds["invasion"], [0.35, -0.35], atol=1e-4)


@pytest.mark.thorough
def test_elements_are_fitted_to_elements_and_swept_over():
    data = pd.DataFrame([np.linalg.matrix_power(A, t) @ N0 for t in range(8)], columns=["Y", "A"]).reset_index()
    keys = {"time": "index", "columns": {"n[young]": "Y", "n[adult]": "A"}, "starts": 1, "bootstrap": 4}
    fit = sweep.fit(leslie, data, free={"A[young,adult]": 1, "A[1,1]": 0.5}, **keys)
    np.testing.assert_allclose(fit["estimate"], [3, 0.8], rtol=1e-5)
    np.testing.assert_allclose(sweep.run(leslie, sample=fit)["n"][0, -1], projected(A)[0], rtol=1e-4)


@pytest.mark.thorough
def test_random_constants_are_drawn_once_a_run():
    model = sweep.Model(
        prepare=lambda p, rng: {"z": rng.normal()},
        init=lambda p, rng: {"z": p.z, "own": rng.normal()},
        step=lambda s, p, t, rng: {"z": p.z, "own": rng.normal()},
        params={},
    )
    ds = sweep.run(model, replicates=2000, steps=2)
    assert (ds["z"] == ds["z"][:, 0]).all()
    assert ds["z"].std() == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef(ds["z"][:, 0], ds["own"].T)[0, 1:]).max() < 0.08


def test_rules_see_each_array_whole():
    model = replace(leslie, rules={"Survival passes 1": lambda p: p.A[1].sum() <= 1.0})
    sweep.run(model, grid={"A[1,1]": [0.1, 0.8]}, dry_run=True)
    for keys in ({"grid": {"A[1,1]": [0.1, 0.9]}}, {"params": {"A": {"series": [A, 2 * A, A]}}}):
        with pytest.raises(sweep.SweepError, match="Survival passes 1"):
            sweep.run(model, **keys, dry_run=True)


def test_elements_on_the_command_line():
    arguments = [
        "params.A[adult,young]=0.3",
        "grid.s={values:[1,2],sets:[A[1,1]]}",
        "observe=[{time_to:{variable:n[adult]}}]",
    ]
    assert overrides.compose_keys(arguments)[1] == {
        "params": {"A[adult,young]": 0.3},
        "grid": {"s": {"values": [1, 2], "sets": ["A[1,1]"]}},
        "observe": [{"time_to": {"variable": "n[adult]"}}],
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"params": {"A": np.ones((3, 3))}}, r"shape \(2, 2\)"),
        ({"params": {"A": [[1, 2], [3]]}}, r"params.A\[1\]=.* shape \(2,\)"),
        ({"params": {"n0": 5}}, r"shape \(2,\)"),
        ({"params": {"A": -A}}, "at least 0"),
        ({"params": {"A[adlt,young]": 1}}, "Did you mean 'adult'"),
        ({"params": {"A[2,0]": 1}}, "positions 0 to 1"),
        ({"params": {"A[0]": 1}}, "for each axis"),
        ({"params": {"A[0,0]": 1, "A[young,young]": 2}}, "the same element"),
        (
            {"grid": {"a": {"cases": {"x": {"A": A}}}, "b": {"cases": {"x": {"A[0,0]": 1}, "y": {}}}}},
            "each case of grid.b",
        ),
        ({"grid": {"A": [1, 2]}}, r"as in A\[young,young\]"),
        ({"grid": {"A[0,0]": [1], "A[young,young]": [2]}}, "on two axes"),
        ({"grid": {"A[0,0]": [1]}, "params": {"A[young,young]": 2}}, "would be ignored"),
        ({"grid": {"stage": {"values": [1], "sets": "A[0,0]"}}}, "the name of another dimension"),
        ({"observe": [{"time_to": {"variable": "n", "below": 1}}]}, r"as in n\[young\]"),
        ({"model": replace(leslie, init=lambda p, rng: {"n": p.A})}, r"'n' has the shape \(2, 2\).*stage of 2"),
        ({"model": replace(leslie, dims={"m": ["stage"]})}, "in the model's `dims`: 'm'"),
    ],
)
def test_bad_arrays(keys, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(**{"model": leslie, "dry_run": True} | keys)


def matrix(text, shape=(2, 2)):
    Path("m.csv").write_text(text)
    return read_matrix("m.csv", shape, [["young", "adult"]] * len(shape), {})


@pytest.mark.parametrize(
    "text",
    [
        "0,3\n0.2,0.8",
        "0 3\n0.2 0.8\n",
        "# a note\nSurvival and births\n\nstage;Young;Adult\nYoung;0;3\nAdult;0,2;0,8",
        '"","V1","V2"\n"1",0,3\n"2",0.2,0.8',
        '"young" "adult"\n"young" 0 3\n"adult" 0.2 0.8',
        ",0,1\n0,0,3\n1,0.2,0.8",
        "adult,young\n0.8,0.2\n3,0",
        "adult,young,to,notes\n3,0,young,\n0.8,0.2,adult,checked",
        ",young,adult,,\nadult,0.2,0.8,,\nyoung,0,3,,",
    ],
)
def test_a_matrix_however_it_was_saved(text):
    np.testing.assert_array_equal(matrix(text), A)


@pytest.mark.parametrize(
    "text", ["10,5", "10\n5", "stage,n\nadult,5\nyoung,10", "adult,young\n5,10", '"","x"\n"1",10\n"2",5']
)
def test_a_vector_however_it_was_saved(text):
    np.testing.assert_array_equal(matrix(text, (2,)), N0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",young,old\nyoung,0,3\nold,1,1", "'old'"),
        ("0,3\n1,", "row 2.* every cell"),
        ("0,3\n1,x", "row 2.* not a number"),
    ],
)
def test_a_bad_matrix(text, message):
    with pytest.raises(sweep.SweepError, match=message):
        matrix(text)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(st.integers(1, 4), st.integers(1, 4), st.booleans(), st.booleans())
def test_a_matrix_of_another_size_is_never_cut_to_fit(height, width, header, index):
    values = np.arange(height * width).reshape(height, width) + 0.5
    pd.DataFrame(values, list("abcd")[:height], list("abcd")[:width]).to_csv("m.csv", header=header, index=index)
    if (height, width) == (2, 2):
        np.testing.assert_array_equal(read_matrix("m.csv", (2, 2), [None, None], {}), values)
    else:
        with pytest.raises(sweep.SweepError):
            read_matrix("m.csv", (2, 2), [None, None], {})


def test_labelled_values_from_python_are_put_in_the_models_order():
    backwards = ["adult", "young"]
    params = {"n0": pd.Series(N0[::-1], backwards), "A": pd.DataFrame(A[::-1, ::-1], backwards, backwards)}
    for each in (params, {"n0": params["n0"].to_xarray(), "A": pd.DataFrame(A)}):
        stored = json.loads(sweep.run(leslie, params=each, dry_run=True).attrs["request"])["params"]
        assert stored == {"A": A.tolist(), "n0": N0.tolist()}
