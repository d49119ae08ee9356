"""Evaluating a model's jaxprs for one run: making its draws, checking for its faults, and guarding its loops.

Runs step together, so code is also run where its result is of no use: for a run that has ended, in a branch that the
run does not take, and in iterations of a loop that only other runs need. There a while loop might never end. So
`is_live` says whether the result is wanted, and such a loop makes no iteration where it is not.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.draws import Means, Rng
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.detection import fault_mask
from sweep.kernels.runtime.faults.taint import (
    Taint,
    Tainted,
    elementwise_taint,
    merge_taints,
    overall_taint,
    propagate_taints,
    taint_or_zero,
    values_of,
)
from sweep.kernels.runtime.jaxprs import Code, Equation, Path, Variable
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.tracing_rng import draw_p, make_draw

from .ties import EXTREMA, one_sided

Liveness: TypeAlias = jax.Array | bool
Body: TypeAlias = Callable[[Sequence[Tainted], Liveness], list[Tainted]]  # evaluates a sub-jaxpr
Carried: TypeAlias = tuple[list[jax.Array], jax.Array]  # a loop's values, with one taint for them all

_CUSTOM_DERIVATIVES = ("custom_jvp", "custom_vjp")
_CALLS = ("jit", "closed_call", "remat", "remat2", "checkpoint")


def _enclosing_paths(paths: Collection[Path]) -> set[Path]:
    """Return the paths of the calls, loops and branches that enclose the operations at these paths."""
    return {path[:length] for path in paths for length in range(len(path))}


class Evaluation:
    """An interpreter for one call of a traced function, which gives each value a taint.

    `watched` gives the codes of the faults that each operation can have, and `while_loops` are the loops to guard. If
    `is_conservative`, a fault taints all that is computed from it, whether or not it makes a difference. That is
    quicker. `ties` are the maxima and minima whose derivatives are to be one-sided.
    """

    def __init__(
        self,
        watched: Mapping[Path, Sequence[int]],
        while_loops: Collection[Path],
        rng: Rng | Means | None,
        is_conservative: bool = False,
        ties: Collection[Path] = (),
    ) -> None:
        self.watched = watched
        self.while_loops = while_loops
        self.rng = rng
        self.is_conservative = is_conservative
        self.ties = ties
        self.enclosing_ties = _enclosing_paths(ties)
        self.enclosing_faults = _enclosing_paths(watched)
        self.enclosing_loops = _enclosing_paths(while_loops) | set(while_loops)

    def run(self, code: Code, arguments: Sequence[Tainted], is_live: Liveness, path: Path = ()) -> list[Tainted]:
        """Evaluate the jaxpr at `path` within the traced function, and return its results with their taints."""
        jaxpr = code.jaxpr
        environment = dict(zip(jaxpr.constvars, map(Tainted, code.consts), strict=True))
        environment.update(zip(jaxpr.invars, arguments, strict=True))

        def read(operands: Sequence[Variable | Literal]) -> list[Tainted]:
            return [
                Tainted(operand.val) if isinstance(operand, Literal) else environment[operand] for operand in operands
            ]

        for number, equation in enumerate(jaxpr.eqns):
            results = self._apply(equation, read(equation.invars), is_live, (*path, number))
            environment.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Equation, inputs: list[Tainted], is_live: Liveness, path: Path) -> list[Tainted]:
        """Evaluate one equation. Its results get the taints of its inputs and of its own faults."""
        has_taints = any(taint is not None for _, taint in inputs)
        needs_taints = has_taints or path in self.enclosing_faults
        if needs_taints or path in self.enclosing_loops or path in self.enclosing_ties:
            results = self._apply_nested(equation, inputs, is_live, path)
            if results is not None:
                return results if needs_taints else [Tainted(value) for value in values_of(results)]

        if equation.primitive is draw_p:
            values = [make_draw(equation, values_of(inputs), self.rng)]
        elif path in self.ties:
            values = [one_sided(EXTREMA[equation.primitive.name], *map(jnp.asarray, values_of(inputs)))]
        else:
            values = jaxprs.bind(equation, values_of(inputs))
        if has_taints and not self.is_conservative:
            taints = propagate_taints(equation, inputs, values)
        else:
            taints = [overall_taint(inputs)] * len(values)
        for code in self.watched.get(path, ()):
            taints = [merge_taints(taints[0], self._new_taint(code, equation, inputs, values[0]))]
        return [Tainted(value, taint) for value, taint in zip(values, taints, strict=True)]

    def _new_taint(self, code: int, equation: Equation, inputs: list[Tainted], result: jax.Array) -> Taint:
        """Return a taint that is `code` where the operation itself has that fault, and 0 elsewhere."""
        is_wrong = fault_mask(equation, Status(status_of(code)), values_of(inputs), result)
        if self.is_conservative:
            is_wrong = jnp.any(is_wrong)
        return jnp.where(is_wrong, jnp.int32(code), 0)

    def _apply_nested(
        self, equation: Equation, inputs: list[Tainted], is_live: Liveness, path: Path
    ) -> list[Tainted] | None:
        """Evaluate a call, branch or loop by interpreting its sub-jaxprs. None if it can be bound as it is."""
        name = equation.primitive.name
        bodies = [partial(self.run, code, path=(*path, label)) for label, code in jaxprs.sub_jaxprs(equation).items()]
        if name in _CALLS:
            return bodies[0](inputs, is_live)
        if name == "cond":
            return _cond(bodies, inputs, is_live)
        if name == "scan":
            return _scan(equation, bodies[0], inputs, is_live)
        if name == "while":
            condition, body = (
                partial(self.run, equation.params[part], path=(*path, part)) for part in jaxprs.WHILE_PARTS
            )
            return _while(equation, condition, body, inputs, is_live, is_guarded=path in self.while_loops)
        if name.startswith(_CUSTOM_DERIVATIVES) and (path in self.enclosing_faults or path in self.enclosing_loops):
            return _custom_derivative_call(equation, bodies[0], inputs, is_live, has_loop=path in self.enclosing_loops)
        return None


def _custom_derivative_call(
    equation: Equation, function: Body, inputs: list[Tainted], is_live: Liveness, has_loop: bool
) -> list[Tainted]:
    """Evaluate a call that has a custom derivative rule.

    The call has to stay, for the sake of its rule, so the taints come from a second evaluation. If a
    `custom_jvp` function holds one of the author's while loops (`has_loop`), that loop runs only where `is_live`.
    """
    second_pass = function([Tainted(jax.lax.stop_gradient(value), taint) for value, taint in inputs], is_live)

    def as_written(*values: jax.Array) -> list[jax.Array]:
        return jaxprs.bind(equation, values)

    @jax.custom_jvp
    def guarded(is_live: Liveness, *values: jax.Array) -> list[jax.Array]:
        return values_of(function([Tainted(value) for value in values], is_live))

    guarded.defjvp(lambda primals, tangents: jax.jvp(as_written, primals[1:], tangents[1:]))
    if has_loop and equation.primitive.name.startswith("custom_jvp"):
        results = guarded(is_live, *values_of(inputs))
    else:
        results = as_written(*values_of(inputs))
    return [Tainted(result, taint) for result, (_, taint) in zip(results, second_pass, strict=True)]


def _cond(branches: Sequence[Body], inputs: list[Tainted], is_live: Liveness) -> list[Tainted]:
    """Evaluate a `cond`, in which only the branch that is taken is live."""
    index, *operands = inputs

    def take(number: int) -> list[Tainted]:
        results = branches[number](operands, is_live & (index.value == number))
        return [Tainted(result.value, elementwise_taint(result)) for result in results]

    taken = jax.lax.switch(index.value, [partial(take, number) for number in range(len(branches))])
    return [Tainted(value, merge_taints(taint, index.taint)) for value, taint in taken]


def _select_active(is_active: jax.Array, new: Tainted, old: jax.Array) -> Tainted:
    """Keep the new value and its taint where a loop is still active, and the old value elsewhere.

    Under the author's own `jax.vmap`, each element along the leading axes of a value has a loop of its own.
    """
    is_active = jnp.expand_dims(is_active, range(is_active.ndim, jnp.ndim(old)))
    taint = None if new.taint is None else jnp.where(is_active, new.taint, 0)
    return Tainted(jnp.where(is_active, new.value, old), taint)


def _while(
    equation: Equation, condition: Body, body: Body, inputs: list[Tainted], is_live: Liveness, is_guarded: bool
) -> list[Tainted]:
    """Evaluate a while loop, with one taint for its whole carry. If `is_guarded`, it runs only where `is_live`."""
    condition_constants, body_constants, start = jaxprs.while_inputs(equation, inputs)

    def evaluate_condition(values: list[jax.Array]) -> Tainted:
        (is_active,) = condition([*condition_constants, *map(Tainted, values)], is_live)
        return is_active

    def should_continue(carried: Carried) -> jax.Array:
        is_active = evaluate_condition(carried[0]).value
        is_active = is_active.any() if jnp.ndim(is_active) else is_active
        return is_active & is_live if is_guarded else is_active

    def iteration(carried: Carried) -> Carried:
        before, taint = carried
        is_active = jnp.asarray(evaluate_condition(before).value)
        after = body([*body_constants, *map(Tainted, before)], is_live & is_active.any())
        if is_active.ndim:
            after = [_select_active(is_active, new, old) for new, old in zip(after, before, strict=True)]
        values = values_of(after)
        return values, taint_or_zero(
            merge_taints(taint, overall_taint(after), overall_taint([evaluate_condition(values)]))
        )

    first_taint = taint_or_zero(
        merge_taints(overall_taint(start), overall_taint([evaluate_condition(values_of(start))]))
    )
    values, taint = jax.lax.while_loop(should_continue, iteration, (values_of(start), first_taint))
    return [Tainted(value, taint) for value in values]


def _scan(equation: Equation, body: Body, inputs: list[Tainted], is_live: Liveness) -> list[Tainted]:
    """Evaluate a scan, with one taint for its whole carry and one for each element of its stacked outputs."""
    constants, start, scanned = jaxprs.scan_inputs(equation, inputs)

    def iteration(carried: Carried, row: list[Tainted]) -> tuple[Carried, list[Tainted]]:
        before, taint = carried
        results = body([*constants, *(Tainted(value, taint) for value in before), *row], is_live)
        after = results[: len(start)]
        stacked = results[len(start) :]
        stacked = [Tainted(result.value, elementwise_taint(result)) for result in stacked]
        return (values_of(after), taint_or_zero(merge_taints(taint, overall_taint(after)))), stacked

    first = values_of(start), taint_or_zero(overall_taint(start))
    rows = [array if array.taint is None else Tainted(array.value, elementwise_taint(array)) for array in scanned]
    (values, taint), stacked = jax.lax.scan(iteration, first, rows, **jaxprs.scan_options(equation))
    return [*(Tainted(value, taint) for value in values), *stacked]
