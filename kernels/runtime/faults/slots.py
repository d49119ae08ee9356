"""Detecting a population that outgrows its slots, and numbers of offspring that are not counts."""

from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from sweep.kernels.draws.inversion import rounding_tolerance
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Path
from sweep.kernels.runtime.statuses import Fault, Status, status_of
from sweep.kernels.slots import assign_slots_p

_BAD_COUNT = "sweep.births or sweep.arrivals got a number of individuals that is negative, not whole or not finite"


def find(code: Code) -> Iterator[tuple[Path, Fault]]:
    """Yield the path and the possible faults of each operation that adds individuals."""
    for path, equation in jaxprs.walk(code):
        if equation.primitive is assign_slots_p:
            slots = equation.outvars[0].aval.shape[-1]
            cause = (
                f"the population outgrew its {slots:,} slots. Give it {2 * slots:,}, and double that until no run is "
                "flagged. If nothing limits its growth, end the run with `stop`"
            )
            yield path, Fault(Status.overflow, cause)
            yield path, Fault(Status.out_of_domain, _BAD_COUNT)


def with_assignments(code: Code) -> Code:
    """Return a jaxpr with its assignments of slots as further results, so that their faults always count.

    Otherwise a lack of slots would be missed if every individual that got one then died.
    """
    assignments = [equation.outvars[0] for equation in code.jaxpr.eqns if equation.primitive is assign_slots_p]
    if not assignments:
        return code
    return ClosedJaxpr(code.jaxpr.replace(outvars=[*code.jaxpr.outvars, *assignments]), code.consts)


def shortage_codes(code: Code, watched: Mapping[Path, Sequence[int]]) -> list[int]:
    """Pick those that stand for too few slots from the codes of a function's faults."""
    paths = [path for path, equation in jaxprs.walk(code) if equation.primitive is assign_slots_p]
    return [fault for path in paths for fault in watched[path] if status_of(fault) == Status.overflow]


def has_fault(status: Status, inputs: Sequence[jax.Array]) -> jax.Array:
    """Test whether there are too few slots, for the status `overflow`, and otherwise whether a count is bad."""
    alive, offspring = map(jnp.asarray, inputs)
    counts = jnp.round(offspring)
    if status == Status.overflow:
        return (counts.sum(-1) > (~alive).sum(-1, dtype=counts.dtype))[..., None]
    is_count = (counts >= 0) & (abs(offspring - counts) <= rounding_tolerance(counts) * jnp.maximum(counts, 1))
    return ((~is_count).sum(-1, dtype=counts.dtype) > 0)[..., None]  # a sum is vectorised, and `any` is not
