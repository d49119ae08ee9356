"""Finding the operations of a traced function that need a check at run time.

Only what the model's author wrote is checked, since libraries know their own indexes and loops.
"""

from collections.abc import Sequence

import jax

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Path
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.tracing_rng import draw_p
from sweep.kernels.slots import assign_slots_p

from . import draws, indexes, integer_overflow, slots


def find_faults(code: Code, model_file: str, ends_with_step: bool) -> dict[Path, list[Fault]]:
    """Return the faults that each operation can have, by the operation's path.

    If the function `ends_with_step`, its last argument is the number of a step.
    """
    faults: dict[Path, list[Fault]] = {}
    for path, fault in (
        *draws.find(code),
        *indexes.find(code, model_file),
        *integer_overflow.find(code, model_file, ends_with_step),
        *slots.find(code),
    ):
        faults.setdefault(path, []).append(fault)
    return faults


def find_while_loops(code: Code, model_file: str) -> set[Path]:
    """Return the paths of the author's while loops. Given the state of a run that has ended, one might never return."""
    return {
        path
        for path, equation in jaxprs.walk(code)
        if equation.primitive.name == "while" and jaxprs.authors_call_site(equation, model_file)
    }


def fault_mask(equation: Equation, status: Status, inputs: Sequence[jax.Array], result: jax.Array) -> jax.Array:
    """Return a mask of the elements of an operation's result that have the fault with this status.

    The mask broadcasts to the result.
    """
    if equation.primitive is draw_p:
        return draws.has_bad_argument(equation, inputs, result)
    if equation.primitive is assign_slots_p:
        return slots.has_fault(status, inputs)
    if status == Status.overflow:
        return integer_overflow.has_wrapped(equation, inputs, result)
    return indexes.is_outside(equation, inputs)
