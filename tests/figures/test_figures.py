import matplotlib.pyplot as plt
import numpy as np
import pytest

import sweep
from tests.toy import CASES, MANY, toy


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error::sweep.SweepWarning")
@pytest.mark.parametrize("observe", ["trajectory", "high", "sign", "orbit"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"grid": CASES, "replicates": 5},
        {"grid": {"a": MANY, "b": MANY}, "replicates": 3, "summary": True},
        {"sample": {"n": 20, "ranges": {"a": [0, 1], "b": [0, 1]}}},
    ],
)
def test_any_sweep_gets_a_figure(keys, observe):
    figure = sweep.plot(sweep.run(toy, **keys, observe=[observe]))
    figure.canvas.draw()
    assert figure.axes[0].has_data()
    assert any(ax.get_xlabel() for ax in figure.axes)


def test_lines_show_the_mean_and_its_error_in_the_given_axes():
    ds = sweep.run(toy, grid={"a": [2, 0, 1]}, replicates=50, observe=["final"])
    figure, ax = plt.subplots()
    assert sweep.plot(ds, variable="N_final", ax=ax) is figure
    runs = ds["N_final"].sortby("a")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), runs.mean("replicate"), atol=1e-6)
    top = (runs.mean("replicate") + runs.std("replicate", ddof=1) / 50**0.5).max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(float(top), abs=1e-5)
    with pytest.raises(sweep.SweepError, match="Did you mean 'N_final'"):
        sweep.plot(ds, variable="N_finl")
