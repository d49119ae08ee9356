"""A host evolving resistance to an asexual and a sexual parasitoid (Casanovas, Goldson & Tylianakis 2018).

A step is a generation. The host N has the trait n, the asexual parasitoid P has p, and the sexual one Y has y. Since
`p` is a trait here, the parameters are called `par`. Equation numbers are the paper's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweep.kernels.draws import Rng
from sweep.kernels.model import Model, Param, Params, State

PRESENT = 1e-6  # the density below which `survivors` counts a parasitoid as gone


class Wasp(NamedTuple):
    """One parasitoid's constants: greatest attack rate eta, search efficiency a, clumping k and trait cost C."""

    eta: Array
    a: Array
    k: Array
    C: Array


def wasps(par: Params) -> tuple[Wasp, Wasp]:
    """The constants of the asexual parasitoid P and of the sexual one Y, in that order."""
    return Wasp(par.eta_p, par.a_p, par.k_p, par.C_p), Wasp(par.eta_y, par.a_y, par.k_y, par.C_y)


def larvae(N: Array, par: Params) -> Array:
    """N g: the hosts that survive crowding (eq. 3)."""
    return N / (1 + N * (par.growth - 1) / par.K)


def exposed(n: Array, trait: Array, par: Params) -> Array:
    """u: the fraction of hosts outside the refuge (eq. 5a)."""
    return jnp.exp(-par.s * (n - trait) ** 2)


def attacked(density: Array, hosts: Array, trait: Array, wasp: Wasp, published: bool = False) -> Array:
    """1 - f: the fraction of exposed hosts that are attacked (eqs. 4 and 8).

    `density` is the parasitoid's. With `published`, f is the one that the paper's script differentiates, in which
    saturation multiplies the search and does not divide it.
    """
    saturation = 1 + wasp.a * hosts / (wasp.eta - wasp.C * trait)
    search = wasp.a * density / wasp.k * (saturation if published else 1 / saturation)
    return -jnp.expm1(-wasp.k * jnp.log1p(jnp.where(density > 0, search, 0)))


def encounters(state: State, n: Array, p: Array, y: Array, par: Params, published: bool = False) -> tuple[Array, ...]:
    """The fractions of hosts exposed to, and then attacked by, each parasitoid: u_p, 1 - f_p, u_y and 1 - f_y."""
    hosts, (asexual, sexual) = larvae(state["N"], par), wasps(par)
    u_p, u_y = exposed(n, p, par), exposed(n, y, par)
    hit_p = attacked(state["P"], hosts * u_p, p, asexual, published)
    hit_y = attacked(state["Y"], hosts * u_y, y, sexual, published)
    return u_p, hit_p, u_y, hit_y


def offspring(state: State, n: Array, p: Array, y: Array, par: Params, published: bool = False) -> tuple[Array, ...]:
    """Next generation's N, P and Y at the given traits (eqs. 1, 2 and 7)."""
    hosts = larvae(state["N"], par)
    u_p, hit_p, u_y, hit_y = encounters(state, n, p, y, par, published)
    return (
        (par.growth - par.C_n * n) * hosts * (1 - u_p * hit_p) * (1 - u_y * hit_y),
        par.c_p * hosts * u_p * hit_p * (1 - hit_y),
        par.c_y * hosts * u_y * hit_y * (1 - hit_p),
    )


def selection(state: State, species: int, born: Array, par: Params) -> Array:
    """The selection gradient: the derivative of a species' log fitness in its own trait (eq. 6); 0 if it is absent.

    `species` is 0 for N, 1 for P and 2 for Y, and `born` is its density in the next generation.
    """
    traits = [state["n"], state["p"], state["y"]]

    def own_offspring(trait: Array) -> Array:
        n, p, y = (trait if i == species else other for i, other in enumerate(traits))
        return offspring(state, n, p, y, par, par.gradient == "published")[species]

    _, slope = jax.jvp(own_offspring, (traits[species],), (jnp.ones_like(born),))
    # Near the smallest float, parts of the derivative underflow before the density does.
    alive = born > 1e8 * jnp.finfo(born.dtype).tiny
    return jnp.where(alive, slope / jnp.where(alive, born, 1), 0)


def init(par: Params, rng: Rng) -> State:
    Y = jnp.where(par.arrival == 0, par.Y0, 0)
    return {"N": par.N0, "P": par.P0, "Y": Y, "n": par.n0, "p": par.p0, "y": par.y0}


def step(state: State, par: Params, t: Array, rng: Rng) -> State:
    """Reproduce, move each trait along its selection gradient, and add Y if it arrives in this generation."""
    N, P, Y = offspring(state, state["n"], state["p"], state["y"], par)
    n = state["n"] + par.G_n * selection(state, 0, N, par)
    p = state["p"] + par.G_p * selection(state, 1, P, par)
    y = state["y"] + par.G_y * selection(state, 2, Y, par)
    Y = jnp.where(t == par.arrival, par.Y0, Y)
    if par.constraint:
        n = jnp.maximum(n, 0)
        p, y = jnp.where(P > 0, jnp.clip(p, 0, n), p), jnp.where(Y > 0, jnp.clip(y, 0, n), y)
    return {"N": N, "P": P, "Y": Y, "n": n, "p": p, "y": y}


def outputs(state: State, par: Params) -> State:
    """The state, with the fractions of hosts that each parasitoid attacks and that are in the refuge from it."""
    u_p, hit_p, u_y, hit_y = encounters(state, state["n"], state["p"], state["y"], par)
    return {**state, "parasitism_p": u_p * hit_p, "parasitism_y": u_y * hit_y, "refuge_p": 1 - u_p, "refuge_y": 1 - u_y}


def rates_are_positive(state: State, par: Params) -> Array:
    """Whether the traits' costs leave the host a positive growth rate, and each living parasitoid an attack rate."""
    return (
        (par.growth > par.C_n * state["n"])
        & ((state["P"] == 0) | (par.eta_p > par.C_p * state["p"]))
        & ((state["Y"] == 0) | (par.eta_y > par.C_y * state["y"]))
    )


def host_is_resistant(state: State, par: Params, t: Array) -> Array:
    """Whether more than the fraction `resistant` of hosts are in the refuge from each parasitoid introduced so far."""
    shut_out_p = exposed(state["n"], state["p"], par) < 1 - par.resistant
    shut_out_y = exposed(state["n"], state["y"], par) < 1 - par.resistant
    return (shut_out_p | (par.P0 == 0)) & (shut_out_y | (par.Y0 == 0) | (t < par.arrival))


model = Model(
    doc="A host evolving resistance to an asexual and a sexual parasitoid (Casanovas, Goldson & Tylianakis 2018)",
    init=init,
    step=step,
    outputs=outputs,
    domain=rates_are_positive,
    events={"resistance_time": host_is_resistant},
    outcomes={
        "survivors": {
            "both": lambda state, par: (state["P"] > PRESENT) & (state["Y"] > PRESENT),
            "asexual": lambda state, par: state["P"] > PRESENT,
            "sexual": lambda state, par: state["Y"] > PRESENT,
            "neither": lambda state, par: True,
        }
    },
    rules={
        "gradient=published exists only for two species, as the paper's three-species script cannot run: "
        "set Y0=0, or use gradient=exact": lambda par: (par.gradient != "published") | (par.Y0 == 0)
    },
    time_unit="generation",
    steps=50_000,
    precision="float64",
    params={
        "growth": Param(20.0, low=1, doc="host growth rate (lambda)", unit="1/generation"),
        "K": Param(700.0, above=0, doc="host carrying capacity", unit="1/m2"),
        "s": Param(1.0, low=0, doc="steepness of the refuge"),
        "N0": Param(700.0, low=0, doc="starting hosts", unit="1/m2"),
        "P0": Param(10.0, low=0, doc="starting asexual parasitoids", unit="1/m2"),
        "Y0": Param(10.0, low=0, doc="sexual parasitoids on arrival; 0 for two species", unit="1/m2"),
        "arrival": Param(500, low=0, integer=True, doc="when Y arrives", unit="generation"),
        "n0": Param(1.0, doc="starting host trait"),
        "p0": Param(0.9, doc="starting trait of P"),
        "y0": Param(0.9, doc="starting trait of Y"),
        "G_n": Param(0.01, low=0, doc="genetic variance of the host"),
        "G_p": Param(0.0, low=0, doc="genetic variance of P"),
        "G_y": Param(0.01, low=0, doc="genetic variance of Y"),
        "eta_p": Param(50.0, above=0, doc="greatest attack rate of P", unit="hosts/parasitoid"),
        "eta_y": Param(25.0, above=0, doc="greatest attack rate of Y", unit="hosts/parasitoid"),
        "c_p": Param(0.92, low=0, doc="P emerging from a parasitised host"),
        "c_y": Param(0.92, low=0, doc="Y emerging from a parasitised host"),
        "k_p": Param(0.5, above=0, doc="clumping of attacks by P"),
        "k_y": Param(0.5, above=0, doc="clumping of attacks by Y"),
        "a_p": Param(0.25, low=0, doc="search efficiency of P", unit="m2"),
        "a_y": Param(0.25, low=0, doc="search efficiency of Y", unit="m2"),
        "C_n": Param(1.0, low=0, doc="cost of the host trait"),
        "C_p": Param(1.0, low=0, doc="cost of the trait of P"),
        "C_y": Param(1.0, low=0, doc="cost of the trait of Y"),
        "resistant": Param(0.5, low=0, high=1, doc="refuge share that counts as resistance"),
        "gradient": Param("exact", choices=("exact", "published"), doc="published: as in the paper's script"),
        "constraint": Param(False, doc="keep 0 <= p, y <= n"),
    },
    about={
        "N": ("hosts", "1/m2"),
        "P": ("parasitoid P", "1/m2"),
        "Y": ("parasitoid Y", "1/m2"),
        "n": ("host trait", ""),
        "p": ("trait of P", ""),
        "y": ("trait of Y", ""),
        "parasitism_p": ("parasitism by P", ""),
        "parasitism_y": ("parasitism by Y", ""),
        "refuge_p": ("share of hosts safe from P", ""),
        "refuge_y": ("share of hosts safe from Y", ""),
        "resistance_time": ("time to resistance", "generation"),
        "survivors": ("parasitoids left at the end", ""),
    },
)
