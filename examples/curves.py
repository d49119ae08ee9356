"""The curves that the papers fit, as models with no time steps."""

import jax.numpy as jnp
from jax.scipy.special import gammainc

import sweep
from sweep.kernels.models import defence_polymorphism, learning_parasitoid

_WEEVILS, _PLANTS = learning_parasitoid.model.params, defence_polymorphism.model.params

# Ishii & Shimada (2012), Table S1: one generation's offspring from X and Y adults.
recruitment = sweep.Model(
    outputs=lambda _, p: {
        "X_next": learning_parasitoid.recruitment(p.X, p.Y, p.r_x, p.c_x, p.b_x, p.alpha_xy, "scaled"),
        "Y_next": learning_parasitoid.recruitment(p.Y, p.X, p.r_y, p.c_y, p.b_y, p.alpha_yx, "scaled"),
    },
    params={"X": sweep.Param(1.0, doc="C. chinensis adults"), "Y": 1.0}
    | {name: _WEEVILS[name] for name in ("r_x", "r_y", "c_x", "c_y", "b_x", "b_y", "alpha_xy", "alpha_yx")},
)

# Cronin et al. (2016), Fig. S4: the fraction of N hosts that P wasps parasitise in T days, with clumped attacks.
functional_response = sweep.Model(
    outputs=lambda _, p: {"parasitised": 1 - (1 + p.a * p.P * p.T / (p.k * (1 + p.a * p.handling * p.N))) ** -p.k},
    params={
        "a": sweep.Param(0.06, low=0),
        "k": sweep.Param(0.839, above=0),
        "handling": sweep.Param(0.0, low=0),
        "P": sweep.Param(1.0, doc="wasps"),
        "N": 100.0,
        "T": 3.0,
    },
)


def _matured(_, p):
    waited = jnp.where(p.day > p.tau, p.day - p.tau, 1.0)
    return {"matured": jnp.where(p.day > p.tau, gammainc(p.shape, p.rate * waited), 0.0)}


# Cronin et al. (2016), Table S1: the fraction that has left a stage which lasts tau plus a gamma time.
stage_duration = sweep.Model(
    outputs=_matured,
    params={
        "tau": sweep.Param(14.0, low=0),
        "shape": sweep.Param(5.8, above=0, high=200),
        "rate": sweep.Param(5.8 / 2.8, above=0),
        "day": sweep.Param(16.0, doc="age"),
    },
)

# Sato et al. (2017), eq. 5: damage to each morph at a frequency f0 of hairy plants.
leaf_damage = sweep.Model(
    outputs=lambda _, p: defence_polymorphism.damage(p.f0, p),
    params={name: _PLANTS[name] for name in ("h", "e", "s", "alpha", "v", "f0")},
)
