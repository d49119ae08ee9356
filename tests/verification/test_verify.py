"""`verify` and `check` find a wrong kernel, name where it goes wrong, and raise no false alarm."""

from collections import OrderedDict
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.cli.main import _dispatch
from sweep.kernels.runtime.dynamics.flow import Flow
from sweep.kernels.runtime.filtering import densities
from sweep.kernels.runtime.observers import perturbation, reducers
from sweep.request.sources import experiments
from sweep.verification.agreement import Mismatch
from tests.conftest import ROOT, assert_same_bits, exhaustive_if
from tests.release.faulty_0_2_0 import fishery, halving, looping
from tests.toy import stepping

from .campaign import check
from .random_models import NEWER, WITH_ALGORITHMS, WITH_NOISE, random_case
from .slips import SLIPS

EXAMPLES = ROOT / "examples" / "conf"


@pytest.fixture
def compiled_afresh(monkeypatch):
    """A kernel with a slip in it must not be taken from another test, or left for one."""
    monkeypatch.setattr("sweep.engine.compiling._ENTRIES", OrderedDict())


QUICK_SEEDS = [1, 2]
ALGORITHM_SEEDS = [WITH_ALGORITHMS + number for number in (6, 15, 16, 77, 78)]
THOROUGH_SEEDS = [0, *range(3, 11), *range(NEWER + 30, NEWER + 36), NEWER + 39, *ALGORITHM_SEEDS, WITH_NOISE]


@pytest.mark.parametrize("seed", [*QUICK_SEEDS, *(pytest.param(x, marks=pytest.mark.thorough) for x in THOROUGH_SEEDS)])
def test_the_engine_agrees_with_the_reference_implementation_on_random_models(seed):
    case = random_case(seed)
    print(case.source, case.keys)
    assert check(case).startswith("no difference")


def test_a_difference_is_named_by_its_first_step_and_element(compiled_afresh):
    model = sweep.Model(
        init=lambda p, rng: {"n": jnp.array([1.0, 2, 3])},
        step=lambda state, p, t, rng: {"n": jnp.where(t < 3, state["n"], jnp.roll(state["n"], 1))},
        params={"a": 0.0},
        coords={"stage": ["egg", "larva", "adult"]},
        dims={"n": ["stage"]},
    )
    expected = r"at step 3 of the run with a=0.0, replicate 0: n\[egg\] is 2 in the engine, and 3 in the reference"
    with SLIPS["roll twice"](), pytest.raises(sweep.SweepError, match=expected):
        sweep.run(model, grid={"a": [0, 1]}, observe=["final"], verify=True, output="a.zarr")
    assert not Path("a.zarr").exists()


@pytest.mark.thorough
def test_a_slip_that_shows_only_late_in_a_run_is_found(compiled_afresh):
    model = stepping(lambda x, p, t, rng: jnp.where(t < 4000, x, jnp.roll(x, 1)), np.arange(3.0))
    with SLIPS["roll twice"](), pytest.raises(Mismatch, match="at step 4998"):
        sweep.run(model, steps=5000, observe=["final"], verify=True)


@pytest.mark.parametrize(("model", "keys"), [(halving, {}), (looping, {"grid": {"a": [0, 1]}})], ids=["rates", "loop"])
@pytest.mark.thorough
def test_the_fault_of_region_analysis_is_found_wherever_it_shows(model, keys, compiled_afresh, monkeypatch):
    """Whether XLA goes wrong depends on its version, so the alarm must come just where the numbers change."""
    right = sweep.run(model, **keys)["N"]
    monkeypatch.setattr("sweep.engine.compiling._ENTRIES", OrderedDict())
    with SLIPS["region analysis"]():
        if np.allclose(sweep.run(model, **keys)["N"], right):
            pytest.skip("this XLA does not go wrong on this model")
        with pytest.raises(Mismatch, match=r"at step 1 .*: N is"):
            sweep.run(model, **keys, verify=True)


@pytest.mark.thorough
def test_a_season_that_the_solver_steps_over_is_found(compiled_afresh, monkeypatch):
    monkeypatch.setattr(Flow, "_has_switches", lambda *arguments: False)
    with pytest.raises(Mismatch, match=r"at step 1 .*: N is"):
        sweep.run(fishery, verify=True)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("slip", "model", "keys"),
    [
        ("waits are 0.02% long", "extinction", {"params": {"K": 2}, "observe": ["extinction"]}),
        ("the choice is skewed", "extinction", {}),
        ("pieces are straight", "blowflies", {"params": {"tau": 2.3, "P": 20, "delta": 1}}),
    ],
)
def test_a_slip_in_transitions_or_delays_is_found(slip, model, keys, compiled_afresh):
    with SLIPS[slip](), pytest.raises(Mismatch):
        sweep.run(f"{ROOT}/examples/{model}.py:model", steps=12, replicates=4, verify=True, **keys)


@pytest.mark.thorough
def test_a_wrong_observer_is_found(compiled_afresh, monkeypatch):
    monkeypatch.setattr(reducers, "accumulate", lambda total, value: (total[0] + 1.01 * value, total[1]))
    with pytest.raises(Mismatch, match="in `mean`"):
        sweep.run(stepping(lambda x, p, t, rng: x + rng.normal()), steps=9, observe=["mean"], verify=True)


@pytest.mark.thorough
def test_a_wrong_invasion_rate_is_found(compiled_afresh, monkeypatch):
    """Its memory holds infinities, as the ends of ranges that are still empty."""
    monkeypatch.setattr(perturbation, "accumulate", lambda total, value: (total[0] + 1.01 * value, total[1]))
    model = stepping(lambda x, p, t, rng: 2 * x, 1.0)
    with pytest.raises(Mismatch, match="at step 2, in `invasion`"):
        sweep.run(model, steps=9, observe=[{"invasion": {"invader": "x"}}], verify=True)


@pytest.mark.thorough
def test_steps_that_cannot_be_compared_are_reported():
    model = stepping(lambda x, p, t, rng: jnp.sqrt(x), 0.0)
    with pytest.warns(sweep.SweepWarning, match="`lyapunov` is NaN"):
        ds = sweep.run(model, steps=9, observe=["lyapunov"], verify=True)
    assert "not compared after its values ceased to be finite: lyapunov" in ds.encoding["verified"]


COUNTS = {"data": {"t": [1, 2, 4, 5], "y": [12, 14, 9, 0]}, "time": "t", "columns": {"x": "y"}}
births = stepping(lambda x, p, t, rng: rng.poisson(p.r * x), 10.0, r=1.0)


@pytest.mark.thorough
def test_a_wrong_filter_is_found(compiled_afresh, monkeypatch):
    monkeypatch.setattr(densities, "_LOG_SQRT_TWO_PI", 0.9)
    with pytest.raises(Mismatch, match=r"in a small filter .*: log_likelihood is"):
        sweep.run(births, observe=[{"log_likelihood": COUNTS}], verify=True)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "binomial", lambda y, x, p: -abs(y - x) / 3])
@pytest.mark.thorough
def test_each_likelihood_of_the_filter_agrees(likelihood):
    spread = {"negative_binomial": {"size_x": 3.0}, "binomial": {"p_x": 0.6}}.get(likelihood, {})
    observer = {"log_likelihood": COUNTS | {"likelihood": likelihood, **spread}}
    ds = sweep.run(births, grid={"r": [1.2, 1.3]}, observe=[observer], verify=True)
    assert "in 2 filter(s)" in ds.encoding["verified"]


@pytest.mark.thorough
def test_a_wrong_fit_is_found(monkeypatch):
    keys = COUNTS | {"free": {"r": 1.1}, "method": "trajectory", "starts": 1, "verify": True}
    assert "5 censuses" in sweep.fit(births, **keys).encoding["verified"]
    monkeypatch.setattr("sweep.kernels.runtime.stepping.predict.tree_where", lambda stopped, old, new: old)
    with pytest.raises(Mismatch, match="x at time 1 is 10 in the engine"):
        sweep.fit(sweep.Model(**vars(births) | {"stop": lambda state, p, t: t > 99}), **keys)


SENSITIVE = {
    "chaos": (lambda x, p, t, rng: 3.99 * x * (1 - x), 0.3),
    "cancelling": (lambda x, p, t, rng: 1e6 * (1 - jnp.exp(-1e-6 * x)) + 0.37, 1.0),
    # The engine's exp and XLA's differ in the last bit, and so give another whole number at many steps.
    "a count on its last bit": (lambda x, p, t, rng: jnp.floor(jnp.exp(jnp.log(1.0 * t))) + 0 * x, 0.0),
    "large draws": (lambda x, p, t, rng: rng.poisson(3e5 * jnp.exp(jnp.sin(x))) % 7, 1.0),
    "tiny numbers": (lambda x, p, t, rng: jnp.exp(-0.5 * t) * 1e3 + 0 * x, 1.0),
}


@pytest.mark.parametrize("name", SENSITIVE)
@pytest.mark.filterwarnings("ignore:The numerical error is too large")  # as in some of these it is
@pytest.mark.thorough
def test_rounding_raises_no_alarm(name):
    observe = ["trajectory", "sd", "min", {"time_to": {"variable": "x", "above": 0.9}}]
    ds = sweep.run(stepping(*SENSITIVE[name]), steps=200, observe=observe, verify=True)
    assert "200 steps" in ds.encoding["verified"]


@pytest.mark.thorough
def test_verify_is_no_part_of_a_requests_identity():
    keys = {"model": births, "steps": 3, "replicates": 5, "output": "a.zarr", "figures": False}
    first, again = sweep.run(**keys).load(), sweep.run(**keys, verify=True)
    assert again.encoding["computed"] == 0
    assert "4 run(s) and 12 steps" in again.encoding["verified"]
    assert_same_bits(first, again)


@pytest.mark.thorough
def test_the_command_checks_each_way_to_compile_a_model(capsys):
    _dispatch(["check", f"{ROOT}/examples/ricker.py:ricker", "steps=5"])
    assert capsys.readouterr().out.count("no difference") == 3
    with pytest.raises(sweep.SweepError, match="Say what to check"):
        _dispatch(["check", "steps=5"])


NAMES = sorted(file.stem for file in EXAMPLES.glob("experiment/*.yaml"))
LONG_CHECKS = (
    "budworm",
    "enrichment",
    "lottery",
    "lattice_waves",
    "blowflies",
    "influenza",
    "lattice",
    "community",
    "lynx_hare",
    "blowflies_fit",
    "cages_fit",
    "gompertz_fit",
)


@pytest.mark.parametrize("name", exhaustive_if(NAMES, lambda name: name in LONG_CHECKS))
@pytest.mark.slow
def test_every_example_passes_the_check(name, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert name in experiments.find("experiment", str(EXAMPLES))
    shorter = ["steps=12"] if name == "lattice" else []  # its 500 steps take minutes to check
    _dispatch(["check", "--config-dir", str(EXAMPLES), f"+experiment={name}", *shorter])
    assert "no difference" in capsys.readouterr().out
