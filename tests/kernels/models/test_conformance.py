"""What every built-in model must do."""

import jax
import numpy as np
import pytest

import sweep
from sweep.engine.batch_sizes import Sizes
from sweep.engine.compiling import lower
from sweep.engine.plan import make_plan, precision_scope
from sweep.request.sources.model_loading import built_in_models, load_model
from sweep.request.validating import read_request
from tests.conftest import assert_same_bits

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **about: COMPILED.append(about) if event.endswith("backend_compile_duration") else None
)


def request(name):
    model = load_model(name)[0]
    first = next(iter(model.params))
    params = {
        "learning_parasitoid": {"noise": 0.5},
        "defence_polymorphism": {"patches": 50},
        "development_delay": {"slots": 1},
    }
    return {
        "model": name,
        "params": params.get(name, {}),
        "grid": {first: model.params[first].default * np.linspace(0.9, 1, 7)},
        "replicates": 200,
        "steps": 30,
        "observe": ["trajectory", "mean", *model.events, *model.outcomes, *model.measures],
        "figures": False,
    }


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("name", built_in_models())
@pytest.mark.thorough
def test_conformance(name, precision):
    keys = request(name) | {"precision": precision}
    COMPILED.clear()
    ds = sweep.run(**keys)
    ((axis, values),) = keys["grid"].items()
    sweep.run(**keys | {"grid": {axis: values * 0.99}, "seed": 1})
    assert len(COMPILED) == 1
    assert (ds["status"] == 0).all()
    assert all(ds[output].dtype == precision for output in ds.data_vars if "time" in ds[output].dims)
    assert all(variable.attrs["long_name"] != output for output, variable in ds.data_vars.items())
    assert_same_bits(ds.isel(replicate=slice(3)), sweep.run(**keys | {"replicates": 3}))
    sweep.run(**keys, output="a.zarr", shard="1/2", devices=3)
    assert_same_bits(ds, sweep.run(**keys, output="a.zarr", devices=1, batch_size=1))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("name", built_in_models())
@pytest.mark.thorough
def test_the_kernel_lowers_for_cuda(name):
    plan = make_plan(read_request(request(name)))
    with precision_scope(plan.request):
        code = lower(plan, *plan.kernels.values(), Sizes(128, 256, 256), cpu=False).as_text()
    assert "stablehlo.while" in code
    assert "callback" not in code
