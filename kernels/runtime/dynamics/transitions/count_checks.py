"""Warnings about variables that transitions cannot treat as numbers of individuals."""

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System

from .base import Transitions

# A run's code has 16 bits, which tell 8,190 causes apart. The rest of those are left for failures.
_MOST_CAUSES = 5000


def warning_code(system: System, cause: str, without_names: str) -> int:
    """The code of a warning. A model so large that codes run short gets the wording `without_names`."""
    named = Fault(Status.ok, cause)
    has_room = len(system.traced.faults) < _MOST_CAUSES or named in system.traced.faults
    return system.traced.code_of(named if has_room else Fault(Status.ok, without_names))


def first_of(*codes: jax.Array) -> jax.Array:
    """The first code that is not 0."""
    found = jnp.int32(0)
    for code in reversed(codes):
        found = jnp.where(code > 0, code, found).astype(jnp.int32)
    return found


def below_zero(system: System, takers: list[str], variable: str) -> int:
    """The code for one of some transitions taking more of a variable than there is."""

    def cause(transition: str, variable: str) -> str:
        return (
            f"{transition} went on when there was too little of {variable} for it, which takes that below zero (a leap "
            "stops at zero). Make the rate 0 then, as in jnp.where(N >= 1, rate, 0)"
        )

    named = cause(f"the transition {' or '.join(map(repr, takers))}", variable)
    return warning_code(system, named, cause("a transition", "a variable"))


def not_whole(system: System, variable: str) -> int:
    """The code for a count that has a fraction of an individual left."""

    def cause(variable: str) -> str:
        return (
            f"{variable} changes by whole numbers but is not one, so it misses 0 when its last individual goes. Round "
            "it in `init` with jnp.round, and in `step` take a share of it with rng.binomial"
        )

    return warning_code(system, cause(variable), cause("a count"))


def overdrawn(transitions: Transitions, name: str, variable: str, value: jax.Array) -> jax.Array:
    """The code for a transition that took too much of a variable. In a count, a fraction is the likelier cause."""
    code = jnp.int32(below_zero(transitions.system, [name], variable))
    if variable not in transitions.whole:
        return code
    has_fraction = (value != jnp.round(value)).any()
    return jnp.where(has_fraction, not_whole(transitions.system, variable), code)


def fraction_left(transitions: Transitions, state: State) -> jax.Array:
    """The code for a count that is between 0 and 1, or 0 if none is. A fraction does no harm to a large count."""
    codes = [
        jnp.where(((state[name] > 0) & (state[name] < 1)).any(), not_whole(transitions.system, name), 0)
        for name in transitions.whole
        if name in transitions.takers
    ]
    return first_of(*codes)
