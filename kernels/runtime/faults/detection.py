"""Every operation of a traced function that needs watching.

Only what the model's author wrote is watched, since libraries know their own indexes and loops.
"""

from collections.abc import Sequence

import jax

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Path
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.tracing_rng import draw_p

from . import draws, indexes, integer_overflow


def find_faults(code: Code, home: str, ends_with_step: bool) -> dict[Path, list[Fault]]:
    """The faults that each operation can have.

    `home` is the author's file. If the function `ends_with_step`, its last argument is the number of a step.
    """
    found: dict[Path, list[Fault]] = {}
    for path, fault in (
        *draws.find(code),
        *indexes.find(code, home),
        *integer_overflow.find(code, home, ends_with_step),
    ):
        found.setdefault(path, []).append(fault)
    return found


def find_open_loops(code: Code, home: str) -> set[Path]:
    """The author's loops of unknown length. Given the state of a run that has ended, one might never return."""
    return {
        path
        for path, equation in jaxprs.walk(code)
        if equation.primitive.name == "while" and jaxprs.authors_call(equation, home)
    }


def went_wrong(equation: Equation, status: Status, inputs: Sequence[jax.Array], result: jax.Array) -> jax.Array:
    """Which elements of a watched operation's result have the fault with this status. It broadcasts to the result."""
    if equation.primitive is draw_p:
        return draws.had_a_bad_argument(equation, inputs, result)
    if status == Status.overflow:
        return integer_overflow.has_wrapped(equation, inputs, result)
    return indexes.is_outside(equation, inputs)
