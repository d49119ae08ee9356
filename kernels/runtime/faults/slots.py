"""Detecting a population that outgrows its slots, and numbers of offspring that are not counts."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from sweep.kernels.individuals import BAD_COUNT, has_bad_count, has_too_few_slots
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Path
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.slots import assign_slots_p


def find(code: Code) -> Iterator[tuple[Path, Fault]]:
    """Yield the path and the possible faults of each operation that adds individuals."""
    for path, equation in jaxprs.walk(code):
        if equation.primitive is assign_slots_p:
            slots = equation.outvars[0].aval.shape[-1]
            cause = (
                f"the population outgrew its {slots:,} slots. Give it enough for the survivors and the new individuals "
                "together, at their peak; if that is not known, keep doubling the slots until this goes away. If "
                "nothing limits its growth, end the run with `stop`"
            )
            yield path, Fault(Status.overflow, cause)
            yield path, Fault(Status.out_of_domain, BAD_COUNT)


def with_assignments(code: Code) -> Code:
    """Return a jaxpr with its assignments of slots as further results, so that their faults always count.

    Otherwise a lack of slots would be missed if every individual that got one then died.
    """
    assignments = [equation.outvars[0] for equation in code.jaxpr.eqns if equation.primitive is assign_slots_p]
    if not assignments:
        return code
    return ClosedJaxpr(code.jaxpr.replace(outvars=[*code.jaxpr.outvars, *assignments]), code.consts)


def has_slots(code: Code) -> bool:
    """Test whether a jaxpr adds individuals to a population."""
    return any(equation.primitive is assign_slots_p for equation in jaxprs.equations(code))


def has_fault(status: Status, inputs: Sequence[jax.Array]) -> jax.Array:
    """Test whether there are too few slots, for the status `overflow`, and otherwise whether a count is bad."""
    alive, offspring = map(jnp.asarray, inputs)
    is_wrong = has_too_few_slots(alive, offspring) if status == Status.overflow else has_bad_count(offspring)
    return is_wrong[..., None]
