"""Warnings about variables that transitions cannot treat as numbers of individuals."""

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System

from .base import Transitions

# A run's code has 16 bits, which tell 8,190 causes apart. The rest of those are left for failures.
_MAX_CAUSES = 5000


def warning_code(system: System, cause: str, without_names: str) -> int:
    """Register a warning, and return its code. A model so large that codes run short gets the text `without_names`."""
    named = Fault(Status.ok, cause)
    has_room = len(system.traced.faults) < _MAX_CAUSES or named in system.traced.faults
    return system.traced.code_of(named if has_room else Fault(Status.ok, without_names))


def first_code(*codes: jax.Array) -> jax.Array:
    """Return the first code that is not 0, or 0 if all are."""
    found = jnp.int32(0)
    for code in reversed(codes):
        found = jnp.where(code > 0, code, found).astype(jnp.int32)
    return found


def below_zero_code(system: System, consumers: list[str], variable: str) -> int:
    """Return the warning code for one of the `consumers` taking more of a variable than there is."""

    def cause(transition: str, variable: str) -> str:
        return (
            f"{transition} went on when there was too little of {variable} for it, which takes that below zero (a leap "
            "stops at zero). Make the rate 0 then, as in jnp.where(N >= 1, rate, 0)"
        )

    named = cause(f"the transition {' or '.join(map(repr, consumers))}", variable)
    return warning_code(system, named, cause("a transition", "a variable"))


def non_integer_code(system: System, variable: str) -> int:
    """Return the warning code for a count that has a fraction of an individual left."""

    def cause(variable: str) -> str:
        return (
            f"{variable} changes by whole numbers but is not one, so it misses 0 when its last individual goes. Round "
            "it in `init` with jnp.round, and in `step` take a share of it with rng.binomial"
        )

    return warning_code(system, cause(variable), cause("a count"))


def overdraft_code(transitions: Transitions, name: str, variable: str, value: jax.Array) -> jax.Array:
    """Return the warning code for a transition that took too much of a variable.

    If the variable is a count and holds a fraction, the warning blames that, as the likelier cause.
    """
    code = jnp.int32(below_zero_code(transitions.system, [name], variable))
    if variable not in transitions.integer_valued:
        return code
    has_fraction = (value != jnp.round(value)).any()
    return jnp.where(has_fraction, non_integer_code(transitions.system, variable), code)


def fraction_left_code(transitions: Transitions, state: State) -> jax.Array:
    """Return the warning code for a count between 0 and 1, or else 0. In a large count, a fraction is harmless."""
    codes = [
        jnp.where(((state[name] > 0) & (state[name] < 1)).any(), non_integer_code(transitions.system, name), 0)
        for name in transitions.integer_valued
        if name in transitions.consumers
    ]
    return first_code(*codes)
