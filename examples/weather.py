"""A Gompertz population that rain drives. The rainfall is INVENTED, and the counts are SIMULATED from it.

python -m sweep --config-dir examples/conf +experiment=weather
python -m sweep --config-dir examples/conf +experiment=weather_fit
"""

import jax.numpy as jnp

import sweep


def step(state, p, t, rng):
    log_N = p.a + p.b * p.rain + p.c * jnp.log(state["N"]) + p.sigma * rng.normal()
    return {"N": jnp.exp(log_N)}


model = sweep.Model(
    init=lambda p, rng: {"N": p.N0},
    step=step,
    params={"a": 1.0, "b": 0.002, "c": 0.6, "sigma": 0.1, "N0": 100.0, "rain": sweep.Param(500.0, low=0, unit="mm")},
    about={"N": ("population", "animals")},
    time_unit="year",
)
