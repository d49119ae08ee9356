"""Two bean weevils and a wasp that learns to favour the commoner one (Ishii & Shimada 2012). A step is a week.

X is Callosobruchus chinensis, Y is C. maculatus and P is Anisopteromalus calandrae. Hosts pass through three weeks
as larvae (l1, l2, l3) to become adults (a); wasps through one (l).
"""

import jax.numpy as jnp
from jax import Array

from sweep.kernels.draws import Rng
from sweep.kernels.maths import power, ratio
from sweep.kernels.model import Model, Param, Params, State

X_STAGES = ("X_l1", "X_l2", "X_l3", "X_a")
Y_STAGES = ("Y_l1", "Y_l2", "Y_l3", "Y_a")


def recruitment(own: Array, rival: Array, r: Array, c: Array, b: Array, alpha: Array, crowding: str) -> Array:
    """First-week larvae from this week's adults."""
    density = own + alpha * rival
    crowd = power(c * density, b) if crowding == "scaled" else c * power(density, b)
    return own * jnp.exp(r) / (1 + crowd)


def preference(X_l2: Array, Y_l2: Array, p: Params) -> tuple[Array, Array]:
    """The attack rates on X and on Y. A learning wasp shares a fixed total, the fraction z going to X."""
    if p.preference == "fixed":
        return p.a_x, p.a_y
    z = 1 / (1 + jnp.exp(-p.gamma * ratio(X_l2 - Y_l2, X_l2 + Y_l2, 0.0)))
    return (p.a_x + p.a_y) * z, (p.a_x + p.a_y) * (1 - z)


def escape(attack: Array, P_a: Array, p: Params) -> Array:
    """The fraction of second-week larvae that no wasp finds, with mutual interference among wasps."""
    return jnp.exp(-attack * power(P_a, 1 - p.m))


def census(adults: Array, p: Params, rng: Rng) -> Array:
    """The number of adults after demographic noise on the square-root scale, or 0 if that is below the cutoff."""
    jittered = jnp.maximum(jnp.sqrt(adults) + p.noise * rng.normal(), 0) ** 2
    adults = jnp.where((adults > 0) & (p.noise > 0), jittered, adults)
    return jnp.where(adults < p.cutoff, 0, adults)


def init(p: Params, rng: Rng) -> State:
    """An empty cage. `step` adds the hosts in weeks 1 to 3, and the wasps in weeks 9 and 10."""
    return dict.fromkeys((*X_STAGES, *Y_STAGES, "P_l", "P_a"), 0.0)


def step(state: State, p: Params, t: Array, rng: Rng) -> State:
    X_l1, X_l2, X_l3, X_a = (state[stage] for stage in X_STAGES)
    Y_l1, Y_l2, Y_l3, Y_a = (state[stage] for stage in Y_STAGES)
    A_x, A_y = preference(X_l2, Y_l2, p)
    f_x, f_y = escape(A_x, state["P_a"], p), escape(A_y, state["P_a"], p)
    hosts_added, wasps_added = t <= 3, (t == 9) | (t == 10)
    return {
        "X_l1": recruitment(X_a, Y_a, p.r_x, p.c_x, p.b_x, p.alpha_xy, p.crowding),
        "X_l2": X_l1,
        "X_l3": (1 - p.U) * X_l2 * f_x,
        "X_a": census(p.U * X_l2 * f_x + X_l3, p, rng) + hosts_added * p.x0,
        "Y_l1": recruitment(Y_a, X_a, p.r_y, p.c_y, p.b_y, p.alpha_yx, p.crowding),
        "Y_l2": Y_l1,
        "Y_l3": (1 - p.U) * Y_l2 * f_y,
        "Y_a": census(p.U * Y_l2 * f_y + Y_l3, p, rng) + hosts_added * p.y0,
        "P_l": X_l2 * (1 - f_x) + Y_l2 * (1 - f_y),
        "P_a": census(state["P_l"], p, rng) + wasps_added * p.p0,
    }


def present(state: State, stages: tuple[str, ...]) -> Array | bool:
    """Whether these stages together hold at least one individual."""
    return sum(state[stage] for stage in stages) >= 1


def a_host_is_lost(state: State, p: Params, t: Array) -> Array:
    """Whether either host has fewer than one individual, from week 1 on."""
    return (t >= 1) & ~(present(state, X_STAGES) & present(state, Y_STAGES))


model = Model(
    doc="Two bean weevils and a wasp that learns to favour the commoner one (Ishii & Shimada 2012)",
    init=init,
    step=step,
    outputs=lambda state, p: {name: state[name] for name in ("X_a", "Y_a", "P_a")},
    events={"coexistence_time": a_host_is_lost},
    outcomes={
        "outcome": {
            "coexistence": lambda state, p: present(state, X_STAGES) & present(state, Y_STAGES),
            "X_only": lambda state, p: present(state, X_STAGES),
            "Y_only": lambda state, p: present(state, Y_STAGES),
            "neither": lambda state, p: True,
        }
    },
    time_unit="week",
    steps=500,
    # Tables S1 and S2, for azuki beans and BR = 0.8.
    params={
        "r_x": Param(3.21, doc="log growth rate of X", unit="1/generation"),
        "r_y": Param(3.31, doc="log growth rate of Y", unit="1/generation"),
        "c_x": Param(0.029, low=0, doc="scale of crowding on X", unit="1/adult"),
        "c_y": Param(0.062, low=0, doc="scale of crowding on Y", unit="1/adult"),
        "b_x": Param(1.40, above=0, doc="steepness of crowding on X"),
        "b_y": Param(1.16, above=0, doc="steepness of crowding on Y"),
        "alpha_xy": Param(3.72, low=0, doc="competitive effect of Y on X"),
        "alpha_yx": Param(0.76, low=0, doc="competitive effect of X on Y"),
        "a_x": Param(0.738, low=0, doc="attack rate on X", unit="1/week"),
        "a_y": Param(0.724, low=0, doc="attack rate on Y", unit="1/week"),
        "m": Param(0.850, low=0, high=0.999, doc="mutual interference"),
        "U": Param(0.391, low=0, high=1, doc="share of larvae that emerge a week early"),
        "gamma": Param(0.6, doc="strength of learning"),
        "noise": Param(0.0, low=0, doc="SD of the noise on the square root of adults"),
        "cutoff": Param(0.0, low=0, doc="fewer adults than this become none", unit="adults"),
        "x0": Param(10.0, low=0, doc="X added in each of weeks 1-3", unit="adults"),
        "y0": Param(10.0, low=0, doc="Y added in each of weeks 1-3", unit="adults"),
        "p0": Param(12.0, low=0, doc="wasps added in each of weeks 9-10", unit="adults"),
        "preference": Param("learning", choices=("learning", "fixed"), doc="fixed: attack at a_x and a_y throughout"),
        "crowding": Param("scaled", choices=("scaled", "printed"), doc="scaled: (c N)^b; printed: c N^b"),
    },
    about={
        "X_a": ("C. chinensis", "adults"),
        "Y_a": ("C. maculatus", "adults"),
        "P_a": ("A. calandrae", "adults"),
        "coexistence_time": ("coexistence time", "week"),
        "outcome": ("hosts left at the end", ""),
    },
)
