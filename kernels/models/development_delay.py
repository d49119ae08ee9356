"""A weevil and its wasp, with variable development times, in four dishes of beans (Cronin et al. 2016).

The equations are rebuilt from the paper's prose. A step is a day, and only females are counted. Hosts pass through
H1 (egg and larva), H2 (open to attack), H3 (pupa) and H4 (adult); wasps through P1 (juvenile) and P2 (adult).
A day is divided into `slots` equal time slots. Juveniles live in a dish, so their arrays have the axes (dish, slot);
adults roam.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sweep.kernels.draws import Rng
from sweep.kernels.maths import power, ratio
from sweep.kernels.model import Model, Param, Params, State
from sweep.kernels.stages import Schedule, leaving, staying

DISHES, CENSUS = 4, 12  # a dish is replaced every 12 days, so it lasts 48
JUVENILES = ("H1", "H2", "H3", "P1")
DEATH = {"H1": 0.001, "H2": 0.001, "H3": 0.001, "H4": 0.001, "P1": 0.01}  # a day
EXTINCT = 0.5
# The days that each schedule looks ahead. No juvenile outlasts its dish, so no tail is cut off.
HORIZON = {"H1": 48, "H2": 48, "H3": 12, "P1": 48}


def adult_wasps(p: Params, slots: int, width: float) -> Array:
    """The fraction of adult wasps alive, averaged over each of `slots` age classes that are `width` days long.

    Adult life has three spans, each with its own death rate.
    """
    edges, begins, alive, total = jnp.arange(slots + 1) * width, 0.0, jnp.ones(()), jnp.zeros(slots)
    for span, death in ((p.span_1, p.death_1), (p.span_2, p.death_2), (p.span_3, p.death_3)):
        lived = jnp.clip(edges - begins, 0, span)
        part = jnp.diff(lived)
        total += alive * jnp.exp(-death * lived[:-1]) * ratio(-jnp.expm1(-death * part), death, part)
        begins, alive = begins + span, alive * jnp.exp(-death * span)
    return total / width


def prepare(p: Params) -> State:
    """Tabulate each stage by age in slots: the fraction of juveniles that mature, or of adults that are still alive."""
    n, width = p.slots, 1 / p.slots

    def stay(stage: str, minimum: Array, shape: Array | float, rate: Array | float) -> Array:
        return staying(minimum, shape, rate, HORIZON.get(stage, p.lifespan) * n, width)

    H2 = stay("H2", p.tau_H2, p.shape_H2, p.rate_H2)
    if p.bimodal:
        H2 = (H2 + stay("H2", p.tau_H2, p.second_shape_H2, p.rate_H2)) / 2
    tables = {
        "H1": leaving(stay("H1", p.tau_H1, p.shape_H1, p.rate_H1)),
        "H2": leaving(H2),
        "H3": leaving(stay("H3", p.tau_H3, 0.0, 1.0)),
        "P1": leaving(stay("P1", p.tau_P1, p.shape_P1, p.rate_P1)),
        "H4": stay("H4", p.tau_H4, p.shape_H4, p.rate_H4),
    }
    for stage, table in tables.items():
        age = (jnp.arange(table.size) + (0.5 if stage == "H4" else 0)) * width
        tables[stage] = table * jnp.exp(-DEATH[stage] * age)
    tables["P2"] = adult_wasps(p, p.lifespan * n, width)
    return {"tables": {stage: jnp.pad(table, (0, n)) for stage, table in tables.items()}}


def attack_rate(P2: Array, p: Params) -> Array:
    """The daily rate of attack on each H2 host, with clumped attacks."""
    return p.k * jnp.log1p(p.a * P2 / p.k)


def egg_rate(H4: Array, p: Params) -> Array:
    """Eggs laid a day, over all beans alike."""
    eggs = p.fecundity * H4 / power(1 + p.c * H4, p.b)
    return jnp.where(H4 < EXTINCT, 0, eggs) if p.extinction == "adults" else eggs


def develop(state: State, p: Params, t: Array) -> State:
    """Advance every stage through day t, a slot at a time.

    Adults act at their mean number over a slot. Wasps attack for half a slot before the moults, and half after.
    """
    width, beans, count = 1 / p.slots, state["beans"], dict(state["count"])
    stage = {name: Schedule(booked, p.tables[name], t - 1, p.slots) for name, booked in state["schedule"].items()}

    def mature(name: str, arriving: Array, matured: Array) -> None:
        half = jnp.exp(-DEATH[name] * width / 2)
        count[name] = jnp.maximum((count[name] * half + arriving - matured) * half, 0)

    def emerge(name: str, arriving: Array) -> Array:
        before, count[name] = count[name], stage[name].enter(arriving.sum())
        return (before + count[name]) / 2

    def attack(share: Array) -> Array:
        hit = count["H2"] * share
        count["H2"] = count["H2"] - hit
        stage["H2"].thin(1 - share)
        return hit

    for _ in range(p.slots):
        # H1 and P1 last at least a day, so those who leave them in a slot entered before it.
        new_wasps, new_H2 = stage["P1"].due(), stage["H1"].due()
        share = -jnp.expm1(-attack_rate(emerge("P2", new_wasps), p) * width / 2)
        parasitised = attack(share)
        new_H3 = stage["H2"].enter(new_H2)
        mature("H2", new_H2, new_H3)
        parasitised += attack(share)
        mature("P1", parasitised, stage["P1"].enter(parasitised))
        new_hosts = stage["H3"].enter(new_H3)
        mature("H3", new_H3, new_hosts)
        # Only the first egg on a bean lives.
        eggs = beans * -jnp.expm1(-egg_rate(emerge("H4", new_hosts), p) * width / (DISHES * p.B0))
        beans = beans - eggs
        mature("H1", eggs, stage["H1"].enter(eggs))
    return {"beans": beans, "count": count, "schedule": {name: own.tomorrow() for name, own in stage.items()}}


def tend(state: State, p: Params, t: Array) -> State:
    """End day t: apply extinctions and introductions and, on a census day, replace the oldest dish."""
    count, schedule = dict(state["count"]), dict(state["schedule"])
    replaced = (t % CENSUS == 0) & (jnp.arange(DISHES) == t // CENSUS % DISHES)
    added = {"H4": p.H0 * ((t == 0) | (t == 12)), "P2": p.P0 * ((t == 72) | (t == 84))}
    for species in (("H1", "H2", "H3", "H4"), ("P1", "P2")):
        extinct: Any = sum(count[name].sum() for name in species) < EXTINCT
        for name in species:
            lost = extinct | replaced if name in JUVENILES else extinct
            count[name] = jnp.where(lost, 0, count[name])
            schedule[name] = jnp.where(lost[..., None], 0, schedule[name])
    for name, adults in added.items():
        # Introduced adults come between two slots, so they are half a slot older than a cohort of the next.
        table = p.tables[name]
        now = Schedule(schedule[name], table, t, p.slots).now
        count[name] += adults
        schedule[name] += adults * jnp.roll((table + jnp.append(table[1:], 0)) / 2, now)
    return {"beans": jnp.where(replaced, p.B0, state["beans"]), "count": count, "schedule": schedule}


def init(p: Params, rng: Rng) -> State:
    """The state at the end of day 0: one dish of fresh beans, and the first adult hosts."""
    count = {name: jnp.zeros(DISHES if name in JUVENILES else ()) for name in p.tables}
    schedule = {name: jnp.zeros((*count[name].shape, table.size)) for name, table in p.tables.items()}
    return tend({"beans": jnp.zeros(DISHES), "count": count, "schedule": schedule}, p, jnp.int32(0))


def step(state: State, p: Params, t: Array, rng: Rng) -> State:
    return tend(develop(state, p, t), p, t)


def outputs(state: State, p: Params) -> State:
    """The adult hosts and wasps."""
    return {name: state["count"][name] for name in ("H4", "P2")}


def gone(state: State, species: str) -> Array | bool:
    """Whether every stage of a species is empty. `species` is "H" for the host or "P" for the wasp."""
    return sum(count.sum() for name, count in state["count"].items() if name.startswith(species)) == 0


def _duration(stage: str, tau: float, shape: float, rate: float, shortest: float = 0) -> dict[str, Param]:
    """Declare the three parameters of a stage's duration, which is a fixed time tau plus a gamma variate."""
    return {
        f"tau_{stage}": Param(tau, low=shortest, doc=f"least duration of {stage}", unit="day"),
        f"shape_{stage}": Param(shape, low=0, high=1000, doc=f"gamma shape of {stage}; 0 fixes it at tau"),
        f"rate_{stage}": Param(rate, above=0, doc=f"gamma rate of {stage}", unit="1/day"),
    }


model = Model(
    doc="A weevil and its wasp with variable development times, in four dishes of beans (Cronin et al. 2016)",
    prepare=prepare,
    init=init,
    step=step,
    outputs=outputs,
    # A run whose adults would outlive `lifespan` is flagged, not cut short.
    domain=lambda state, p: (p.tables["H4"][-1 - p.slots] < 1e-6) & (p.tables["P2"][-1 - p.slots] == 0),
    events={
        "host_extinction": lambda state, p, t: gone(state, "H"),
        "wasp_extinction": lambda state, p, t: (t >= 84) & gone(state, "P"),
    },
    time_unit="day",
    steps=720,
    # The paper's own set is unpublished. This one, from within its Table S2, shows most of that set's behaviours.
    params={
        "fecundity": Param(15.047, low=0, doc="eggs of an uncrowded female", unit="1/day"),
        "c": Param(0.058, low=0, doc="scale of crowding among adults", unit="1/female"),
        "b": Param(0.889, low=0, doc="steepness of crowding"),
        **_duration("H1", 11.062, 7.281, 3.5, shortest=1),
        **_duration("H2", 1.382, 67.296, 13.654),
        "tau_H3": Param(1.799, low=0, high=11, doc="duration of H3", unit="day"),
        **_duration("H4", 1.296, 13.233, 5.27),
        **_duration("P1", 11.283, 69.009, 15.084, shortest=1),
        "span_1": Param(1.319, low=0, doc="first span of adult wasp life", unit="day"),
        "span_2": Param(2.556, low=0, doc="second span", unit="day"),
        "span_3": Param(2.669, low=0, doc="third span", unit="day"),
        "death_1": Param(0.06, low=0, doc="wasp death rate in the first span", unit="1/day"),
        "death_2": Param(0.265, low=0, doc="wasp death rate in the second span", unit="1/day"),
        "death_3": Param(0.063, low=0, doc="wasp death rate in the third span", unit="1/day"),
        "k": Param(0.9128, above=0, doc="clumping of attacks"),
        "a": Param(0.064, low=0, doc="attack rate", unit="1/wasp/day"),
        "B0": Param(60.112, above=0, doc="fresh beans in a dish", unit="beans"),
        "H0": Param(10.0, low=0, doc="hosts added on days 0 and 12", unit="females"),
        "P0": Param(5.0, low=0, doc="wasps added on days 72 and 84", unit="females"),
        "bimodal": Param(False, doc="give half of H2 the shape second_shape_H2"),
        "second_shape_H2": Param(67.296, low=0, high=1000, doc="gamma shape of the other half of H2"),
        "extinction": Param("all_stages", choices=("all_stages", "adults"), doc="adults: no eggs while H4 < 0.5"),
        "slots": Param(4, low=1, high=16, structural=True, doc="time slots a day"),
        "lifespan": Param(24, low=2, high=365, structural=True, doc="longest adult life followed", unit="day"),
    },
    about={
        "H4": ("adult hosts", "females"),
        "P2": ("adult wasps", "females"),
        "host_extinction": ("time to host extinction", "day"),
        "wasp_extinction": ("time to wasp extinction", "day"),
    },
)
