"""A matrix model of mountain golden heather, with each year's matrix picked at random. The matrices are INVENTED.

python -m sweep --config-dir examples/conf +experiment=heather
"""

import jax.numpy as jnp

import sweep

STAGES = ["seed", "seedlings", "tiny", "small", "medium", "large"]

model = sweep.Model(
    init=lambda p, rng: {"n": p.n0},
    step=lambda state, p, t, rng: {"n": p.A @ state["n"]},
    outputs=lambda state, p: {"n": state["n"], "plants": state["n"][1:].sum()},
    params={"A": sweep.Param(jnp.eye(6), low=0), "n0": [4264.0, 3, 30, 16, 25, 5]},
    coords={"stage": STAGES},
    dims={"n": ["stage"], "n0": ["stage"], "A": ["stage", "stage"]},
    about={"n": ("number", ""), "plants": ("plants, seeds apart", "")},
    time_unit="year",
)
