"""Running a model's traced code for one run: making its draws, watching for its faults, and guarding its loops.

Runs step together, so code is also run where its result is of no use: for a run that has ended, in a branch that the
run does not take, and in passes of a loop that only other runs need. There a loop of unknown length might never end.
So `is_live` says whether the result is wanted, and such a loop makes no pass where it is not.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.draws import Means, Rng
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.detection import went_wrong
from sweep.kernels.runtime.faults.taint import (
    Mark,
    Marked,
    for_each_element,
    or_zero,
    overall,
    passed_on,
    values_of,
    worst,
)
from sweep.kernels.runtime.jaxprs import Code, Equation, Path, Variable
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.tracing_rng import draw_p, make_draw

from .ties import PICKS, one_sided

Liveness: TypeAlias = jax.Array | bool
Inner: TypeAlias = Callable[[Sequence[Marked], Liveness], list[Marked]]  # runs the code within a loop, branch or call
Carried: TypeAlias = tuple[list[jax.Array], jax.Array]  # a loop's values, with one mark for them all

_OWN_DERIVATIVES = ("custom_jvp", "custom_vjp")
_CALLS = ("jit", "closed_call", "remat", "remat2", "checkpoint")


def _leading_to(paths: Collection[Path]) -> set[Path]:
    """The paths of the calls, loops and branches that hold these operations."""
    return {path[:length] for path in paths for length in range(len(path))}


class Evaluation:
    """One pass through a traced function.

    `watched` gives the codes of the faults that each operation can have, and `open_loops` are the loops to guard.
    If `roughly`, a fault marks all that is worked out from it, whether or not it makes a difference. That is quicker.
    `ties` are the maxima and minima whose derivatives are to be one-sided.
    """

    def __init__(
        self,
        watched: Mapping[Path, Sequence[int]],
        open_loops: Collection[Path],
        rng: Rng | Means | None,
        roughly: bool = False,
        ties: Collection[Path] = (),
    ) -> None:
        self.watched = watched
        self.open_loops = open_loops
        self.rng = rng
        self.roughly = roughly
        self.ties = ties
        self.holding_ties = _leading_to(ties)
        self.holding_faults = _leading_to(watched)
        self.holding_loops = _leading_to(open_loops) | set(open_loops)

    def run(self, code: Code, arguments: Sequence[Marked], is_live: Liveness, path: Path = ()) -> list[Marked]:
        jaxpr = code.jaxpr
        known = dict(zip(jaxpr.constvars, map(Marked, code.consts), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(operands: Sequence[Variable | Literal]) -> list[Marked]:
            return [Marked(operand.val) if isinstance(operand, Literal) else known[operand] for operand in operands]

        for number, equation in enumerate(jaxpr.eqns):
            results = self._apply(equation, read(equation.invars), is_live, (*path, number))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Equation, inputs: list[Marked], is_live: Liveness, path: Path) -> list[Marked]:
        has_marks = any(mark is not None for _, mark in inputs)
        needs_marks = has_marks or path in self.holding_faults
        if needs_marks or path in self.holding_loops or path in self.holding_ties:
            results = self._look_inside(equation, inputs, is_live, path)
            if results is not None:
                return results if needs_marks else [Marked(value) for value in values_of(results)]

        if equation.primitive is draw_p:
            values = [make_draw(equation, values_of(inputs), self.rng)]
        elif path in self.ties:
            values = [one_sided(PICKS[equation.primitive.name], *map(jnp.asarray, values_of(inputs)))]
        else:
            values = jaxprs.bind(equation, values_of(inputs))
        if has_marks and not self.roughly:
            marks = passed_on(equation, inputs, values)
        else:
            marks = [overall(inputs)] * len(values)
        for code in self.watched.get(path, ()):
            marks = [worst(marks[0], self._own_mark(code, equation, inputs, values[0]))]
        return [Marked(value, mark) for value, mark in zip(values, marks, strict=True)]

    def _own_mark(self, code: int, equation: Equation, inputs: list[Marked], result: jax.Array) -> Mark:
        is_wrong = went_wrong(equation, Status(status_of(code)), values_of(inputs), result)
        if self.roughly:
            is_wrong = jnp.any(is_wrong)
        return jnp.where(is_wrong, jnp.int32(code), 0)

    def _look_inside(
        self, equation: Equation, inputs: list[Marked], is_live: Liveness, path: Path
    ) -> list[Marked] | None:
        """Build a call, branch or loop anew around its inner code. None if the operation can stand as it is."""
        name = equation.primitive.name
        inner = [partial(self.run, code, path=(*path, label)) for label, code in jaxprs.inner(equation).items()]
        if name in _CALLS:
            return inner[0](inputs, is_live)
        if name == "cond":
            return _branch(inner, inputs, is_live)
        if name == "scan":
            return _scan(equation, inner[0], inputs, is_live)
        if name == "while":
            test, body = (partial(self.run, equation.params[part], path=(*path, part)) for part in jaxprs.WHILE_PARTS)
            return _while(equation, test, body, inputs, is_live, is_guarded=path in self.open_loops)
        if name.startswith(_OWN_DERIVATIVES) and (path in self.holding_faults or path in self.holding_loops):
            return _with_own_derivative(equation, inner[0], inputs, is_live, has_loop=path in self.holding_loops)
        return None


def _with_own_derivative(
    equation: Equation, function: Inner, inputs: list[Marked], is_live: Liveness, has_loop: bool
) -> list[Marked]:
    """The call has to stay, for the sake of its derivative, so the marks come from a second pass."""
    again = function([Marked(jax.lax.stop_gradient(value), mark) for value, mark in inputs], is_live)

    def as_written(*values: jax.Array) -> list[jax.Array]:
        return jaxprs.bind(equation, values)

    @jax.custom_jvp
    def guarded(is_live: Liveness, *values: jax.Array) -> list[jax.Array]:
        return values_of(function([Marked(value) for value in values], is_live))

    guarded.defjvp(lambda primals, tangents: jax.jvp(as_written, primals[1:], tangents[1:]))
    if has_loop and equation.primitive.name.startswith("custom_jvp"):
        results = guarded(is_live, *values_of(inputs))
    else:
        results = as_written(*values_of(inputs))
    return [Marked(result, mark) for result, (_, mark) in zip(results, again, strict=True)]


def _branch(branches: Sequence[Inner], inputs: list[Marked], is_live: Liveness) -> list[Marked]:
    which, *operands = inputs

    def take(number: int) -> list[Marked]:
        results = branches[number](operands, is_live & (which.value == number))
        return [Marked(result.value, for_each_element(result)) for result in results]

    taken = jax.lax.switch(which.value, [partial(take, number) for number in range(len(branches))])
    return [Marked(value, worst(mark, which.mark)) for value, mark in taken]


def _where_going(going: jax.Array, new: Marked, old: jax.Array) -> Marked:
    """Under the author's own `jax.vmap`, each element along the leading axes of a value has a loop of its own."""
    going = jnp.expand_dims(going, range(going.ndim, jnp.ndim(old)))
    mark = None if new.mark is None else jnp.where(going, new.mark, 0)
    return Marked(jnp.where(going, new.value, old), mark)


def _while(
    equation: Equation, test: Inner, body: Inner, inputs: list[Marked], is_live: Liveness, is_guarded: bool
) -> list[Marked]:
    test_constants, body_constants, start = jaxprs.while_inputs(equation, inputs)

    def is_going(values: list[jax.Array]) -> Marked:
        (going,) = test([*test_constants, *map(Marked, values)], is_live)
        return going

    def goes_on(carried: Carried) -> jax.Array:
        going = is_going(carried[0]).value
        going = going.any() if jnp.ndim(going) else going
        return going & is_live if is_guarded else going

    def one_pass(carried: Carried) -> Carried:
        before, mark = carried
        going = jnp.asarray(is_going(before).value)
        after = body([*body_constants, *map(Marked, before)], is_live & going.any())
        if going.ndim:
            after = [_where_going(going, new, old) for new, old in zip(after, before, strict=True)]
        values = values_of(after)
        return values, or_zero(worst(mark, overall(after), overall([is_going(values)])))

    first_mark = or_zero(worst(overall(start), overall([is_going(values_of(start))])))
    values, mark = jax.lax.while_loop(goes_on, one_pass, (values_of(start), first_mark))
    return [Marked(value, mark) for value in values]


def _scan(equation: Equation, body: Inner, inputs: list[Marked], is_live: Liveness) -> list[Marked]:
    constants, start, scanned = jaxprs.scan_inputs(equation, inputs)

    def one_pass(carried: Carried, row: list[Marked]) -> tuple[Carried, list[Marked]]:
        before, mark = carried
        results = body([*constants, *(Marked(value, mark) for value in before), *row], is_live)
        after = results[: len(start)]
        stacked = results[len(start) :]
        stacked = [Marked(result.value, for_each_element(result)) for result in stacked]
        return (values_of(after), or_zero(worst(mark, overall(after)))), stacked

    first = values_of(start), or_zero(overall(start))
    rows = [array if array.mark is None else Marked(array.value, for_each_element(array)) for array in scanned]
    (values, mark), stacked = jax.lax.scan(one_pass, first, rows, **jaxprs.scan_options(equation))
    return [*(Marked(value, mark) for value in values), *stacked]
