"""Two fishes that compete for territories by lottery (Chesson & Warner 1981). A step is a year.

python -m sweep --config-dir examples/conf +experiment=lottery
"""

import jax.numpy as jnp

import sweep


def begin_a_year(share, p, rng):
    """Draw each species' fecundity for the year. Crowding is the number of larvae for each territory."""
    covariance = p.sd**2 * jnp.array([[1, p.correlation], [p.correlation, 1]])
    fecundity = jnp.exp(rng.multivariate_normal(jnp.array([p.advantage, 0]), covariance))
    return {"share": share, "fecundity": fecundity, "crowding": (share * fecundity).sum()}


def step(state, p, t, rng):
    """The territories of adults that die go to the larvae of each species, in proportion to their numbers."""
    recruits = p.death * state["share"] * state["fecundity"] / state["crowding"]
    return begin_a_year((1 - p.death) * state["share"] + recruits, p, rng)


model = sweep.Model(
    init=lambda p, rng: begin_a_year(jnp.array([0.5, 0.5]), p, rng),
    step=step,
    params={
        "death": sweep.Param(0.2, low=0, high=1, doc="share of adults that die", unit="1/year"),
        "advantage": sweep.Param(-0.1, doc="mean log fecundity of the invader, less the resident's"),
        "sd": sweep.Param(0.8, low=0, doc="SD of log fecundity"),
        "correlation": sweep.Param(0.3, low=-1, high=1, doc="of the two log fecundities"),
    },
    coords={"species": ["invader", "resident"]},
    dims={"share": ["species"], "fecundity": ["species"]},
    time_unit="year",
)
