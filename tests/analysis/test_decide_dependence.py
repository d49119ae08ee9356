"""`sweep.decide` on sets that are not independent draws, or that the alternatives do not share."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import sweep
from tests.analysis.test_decide import gamble, normal_loss, summarised

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning", "error::RuntimeWarning")


def over_table(table):
    """A choice between nothing and the table's first column. The other columns do not matter."""
    return gamble(table[:, 0], **{f"x{i}": column for i, column in enumerate(table.T)})


def chains(rng, shape, correlation):
    """Stationary AR(1) chains with unit variance, along the first axis."""
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks, axis=0)


def resampled(rng):
    return over_table(rng.normal(size=(100, 9))[rng.integers(100, size=1000)])


def crossed(rng):
    """No row is repeated, but each is one of 100, with a value of one more parameter."""
    return over_table(np.column_stack([rng.normal(size=(100, 8)).repeat(10, 0), rng.normal(size=1000)]))


def saltelli(rng):
    """The base points are a Sobol sequence, some pairs of whose columns form a fine chequered pattern."""
    points = stats.norm.ppf(stats.qmc.Sobol(18, rng=rng).random(256))
    first, second = np.split(points[:, None], 2, -1)
    table = np.concatenate([first, np.where(np.eye(9), second, first), second], 1).reshape(-1, 9)
    design = {"method": "saltelli", "ranges": {f"x{i}": [0, 1] for i in range(9)}}
    return over_table(table).assign_attrs(request=json.dumps({"sample": design}))


def chain(rng):
    return over_table(chains(rng, (2000, 9), 0.95))


@pytest.mark.parametrize("design", [resampled, crossed, saltelli, chain])
def test_dependent_sets_give_idle_parameters_no_value(design):
    found = sweep.decide(design(np.random.default_rng(0)), maximise="y")
    shares = (found["evppi"] / found["evpi"]).values
    assert shares[0] > 0.95
    assert shares[1:].mean() < 0.06
    assert shares[1:].max() < 0.25


def test_repeated_rows_keep_a_curved_effect_and_its_units():
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 1000))[:, rng.integers(1000, size=4000)]
    for scale in (1, 1e-30):
        found = sweep.decide(gamble(scale * (x**2 - 1 + other), x=x, other=other), maximise="y")
        np.testing.assert_allclose(found["evppi"] / scale, [np.exp(-0.5) / np.sqrt(np.pi / 2), 0.4], atol=0.07)


def test_copies_of_rows_do_not_shrink_the_errors():
    table = np.random.default_rng(0).normal(size=(100, 2))
    wanted = sweep.decide(over_table(table), maximise="y")
    found = sweep.decide(over_table(np.tile(table, (10, 1))), maximise="y")
    for name in ("expected_sem", "evpi_low", "evpi_high"):
        np.testing.assert_allclose(found[name], wanted[name], err_msg=name)


@pytest.mark.parametrize("share", [0.3, 0.7, 0.9])
@pytest.mark.parametrize("mass", [0, 0.123])
@pytest.mark.parametrize("copies", [1, 5])
def test_sets_at_a_point_mass_are_not_copies_of_one_draw(share, mass, copies):
    rng = np.random.default_rng(1)
    damage = mass + np.where(rng.random(1000) < share, 0, rng.exponential(2, 1000))
    gain = np.tile(damage - mass - 0.15, copies)
    for others in ({}, {"other": np.tile(rng.random(1000), copies)}):
        found = sweep.decide(gamble(gain, damage=np.tile(damage, copies), **others), maximise="y")
        assert found["evppi"][0] == pytest.approx(found["evpi"].item(), rel=0.05)
        assert found["expected_sem"][1] == pytest.approx(damage.std() / 1000**0.5, rel=0.01)


def test_a_row_that_resampling_by_weight_made_common_is_still_one_draw():
    rng = np.random.default_rng(0)
    counts = np.r_[400, rng.integers(1, 5, 200)]
    gain = np.r_[0.5, rng.normal(size=200)]
    rows = rng.permutation(np.arange(201).repeat(counts))
    wanted = np.linalg.norm(counts * (gain - gain[rows].mean())) / len(rows)
    found = sweep.decide(gamble(gain[rows], x=gain[rows]), maximise="y")
    assert found["expected_sem"][1] == pytest.approx(wanted, rel=0.25)


@pytest.mark.parametrize("arrange", [np.sort, np.round])
def test_sorted_or_discrete_draws_are_still_independent(arrange):
    gain = arrange(np.random.default_rng(0).normal(size=500))
    found = sweep.decide(gamble(gain, x=gain), maximise="y")
    assert found["expected_sem"][1] == pytest.approx(gain.std(ddof=1) / 500**0.5)


@pytest.mark.parametrize(("walkers", "correlation"), [(1, 0.98), (1, 0.5), (8, 0.8)])
def test_a_chain_in_a_plain_table_gets_the_error_of_its_mean(walkers, correlation):
    rng = np.random.default_rng(0)
    tables = [chains(rng, (2000 // walkers, walkers), correlation).reshape(-1, 1) for _ in range(20)]
    found = xr.concat([sweep.decide(over_table(table), maximise="y") for table in tables], "repeat")
    wanted = np.sqrt((1 + correlation) / (1 - correlation) / 2000)
    assert np.sqrt((found["expected_sem"][:, 1] ** 2).mean()) == pytest.approx(wanted, rel=0.25)
    assert ((found["evpi_low"] < normal_loss(0, 1)) & (normal_loss(0, 1) < found["evpi_high"])).mean() >= 0.85


@pytest.mark.parametrize("dim", ["action", "replicate"])
def test_joined_sweeps_need_the_same_sample(dim):
    gain = np.random.default_rng(0).normal(size=50)
    ds = gamble(gain, replicates=2, x=gain)
    same = ds.assign_coords(x=((dim, "sample"), [gain, gain]))
    xr.testing.assert_identical(sweep.decide(same, maximise="y"), sweep.decide(ds, maximise="y"))
    with pytest.raises(sweep.SweepError, match=f"values of x differ from one {dim} to another.*Run one sweep"):
        sweep.decide(ds.assign_coords(x=((dim, "sample"), [gain, gain[::-1]])), maximise="y")


@pytest.mark.parametrize("keep", [lambda ds: ds, summarised])
def test_sets_that_share_a_few_replicates_get_a_warning(keep):
    gain = np.linspace(-9, 9, 50)
    ds = keep(gamble(gain, 1, 5, paired=True).assign_attrs(stochastic=1))
    with pytest.warns(sweep.SweepWarning, match=r'Pair only the alternatives, with paired=\["action"\]'):
        sweep.decide(ds, maximise="y")
    sweep.decide(ds.assign_attrs(stochastic=0), maximise="y")
    sweep.decide(keep(gamble(gain, 1, 400, paired=True).assign_attrs(stochastic=1)), maximise="y")
