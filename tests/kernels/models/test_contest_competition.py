import numpy as np
import pytest

import sweep

from . import reference

OUTPUTS = ["H", "P", "q_mean"]


def run(**keys):
    return sweep.run("contest_competition", precision="float64", **keys)


@pytest.mark.thorough
def test_reference_values_and_figure_5():
    ds = run(grid={"q0": [0, 0.03, 1], "P0": [0, 10]})
    expected = [(69.5835, 21.9100, 0.0595), (12.4388, 73.1618, 0.5242), (13.1308, 60.2815, 1.0000)]
    np.testing.assert_allclose(ds[OUTPUTS].sel(q0=0.03, P0=10, time=[1, 20, 200]).to_dataarray().T, expected, atol=5e-5)
    assert ds["H"].sel(q0=0.03, P0=0, time=200) == pytest.approx(90, abs=0.01)
    assert (ds["q_mean"].sel(q0=0.03) >= 0.9).idxmax("time").values.tolist() == [18, 37]
    assert (ds["q_mean"].sel(q0=[0, 1]) == ds["q0"]).all()
    late, early = (ds["H"].sel(P0=10, time=slice(*span)).std("time").values for span in ((150, 200), (5, 20)))
    assert late[0] > 10
    assert late[1] < 0.01 < 3 < early[1]
    assert late[2] < 0.01


@pytest.mark.parametrize(
    "params",
    [{"timing": "before_scramble", "a": 0.0125, "q0": 0.7}, {"bean_size": 2.5, "removal": 0.3, "genotypes": 4}],
)
@pytest.mark.thorough
def test_against_numpy(params):
    np.testing.assert_allclose(
        run(params=params, steps=40)[OUTPUTS].to_dataarray().T, reference.contest_competition(40, **params), rtol=1e-7
    )


@pytest.mark.thorough
def test_the_stable_state_solved_and_simulated():
    removal = [0, 0.8, 0.9236, 0.9238, 0.93, 0.9338, 0.9340, 0.9431, 0.9433]
    ds = run(
        params={"P0": 0, "q0": 0.5},
        grid={"bean_size": [1, 2, 3], "removal": removal},
        steps=20_000,
        observe=["stable_q", "final", "period"],
    )
    q = ds["stable_q"].sel(bean_size=1).values
    assert q[:3].tolist() == [1, 1, 1]
    assert 1 > q[3] > q[4] > q[5] > 0
    np.testing.assert_array_equal(q[6:], [0, 0, np.nan])
    np.testing.assert_allclose(ds["stable_q"][1:, :2], [[0.5615, 0.3440], [0.3943, 0.2060]], atol=5e-5)
    steady = ds["period"][:, [0, 1, 4]].values == 1
    np.testing.assert_allclose(
        *(ds[name][:, [0, 1, 4]].values[steady] for name in ("q_mean_final", "stable_q")), atol=1e-3
    )
    # The solution assumes a steady population. In the largest beans, with no removal, it cycles.
    assert (steady.sum(), ds["period"].sel(bean_size=3, removal=0)) == (8, 2)


def test_eq_13_is_refused_for_large_beans():
    with pytest.raises(sweep.SweepError, match="bean_size=1"):
        run(params={"timing": "before_scramble"}, grid={"bean_size": [1, 2]})
