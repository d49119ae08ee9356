"""Running a model's traced code: making its draws, and following each fault to see if it reaches a result.

Both sides of a `where` are computed, so `jnp.where(t < 3, w[t], 0)` reads past the end of w and is right all the same.
So each value carries a *mark*: None if no fault can reach it, and otherwise a fault's code, or 0, for the whole value
or for each element. Code with nothing to watch gets no marks, and costs nothing more.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.finding import Path, went_wrong
from sweep.kernels.runtime.noting import draw_p, make_draw

# These only move elements about, so the same operation moves their marks. Each with its number of moved operands.
_MOVING = dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split"), 1)
_MOVING |= {"dynamic_slice": 1, "gather": 1, "dynamic_update_slice": 2, "pad": 2, "concatenate": 2**30, "stack": 2**30}
_MIXING = (
    "cum",
    "dot_general",
    "conv_",
    "sort",
    "scatter",
    "fft",
)  # they may keep a shape, but not each element's place
_ABSORBING = {"mul": 0, "and": False, "or": True}  # an operand that makes the other count for nothing


class Marked(NamedTuple):
    value: Any
    mark: Any = None


def worst(*marks: Any) -> Any:
    """One mark from several, element by element."""
    present = list({id(mark): mark for mark in marks if mark is not None}.values())
    return reduce(jnp.maximum, present) if present else None


def by_shape(arrays: Iterable[Any]) -> list[list[Any]]:
    """Arrays of one shape can be combined before they are reduced, which saves a pass for each."""
    groups: dict[tuple[int, ...], list[Any]] = {}
    for array in arrays:
        groups.setdefault(jnp.shape(array), []).append(array)
    return list(groups.values())


def overall(values: Sequence[Marked]) -> Any:
    """One code for all the elements of some values."""
    marks = [worst(*alike) for alike in by_shape(mark for _, mark in values if mark is not None)]
    return worst(*(jnp.max(mark, initial=0) if jnp.ndim(mark) else mark for mark in marks))


def _in_full(marked: Marked) -> jax.Array:
    return jnp.broadcast_to(jnp.int32(0) if marked.mark is None else marked.mark, jnp.shape(marked.value))


def _with_zero(mark: Any) -> jax.Array:
    return jnp.int32(0) if mark is None else mark


def _fits(value: Any, result: Any) -> bool:
    """Whether a value broadcasts to a result, as the operands of arithmetic do."""
    own, whole = jnp.shape(value), jnp.shape(result)
    return len(own) <= len(whole) and all(a in (1, b) for a, b in zip(own[::-1], whole[::-1], strict=False))


def _passed_on(equation: Any, inputs: list[Marked], results: list[Any]) -> list[Any]:
    """The marks of an operation's results, from those of its inputs."""
    name, values = equation.primitive.name, [each.value for each in inputs]
    if name == "select_n":
        which, *cases = inputs
        return [worst(which.mark, jax.lax.select_n(which.value, *map(_in_full, cases)))]
    if name in _ABSORBING and (name == "mul" or results[0].dtype == bool):
        hides = [(each.value == _ABSORBING[name]) & (_with_zero(each.mark) == 0) for each in inputs]
        return [jnp.where(hides[0] | hides[1], 0, worst(*(each.mark for each in inputs)))]
    if name in _MOVING and any(jnp.ndim(each.mark) for each in inputs if each.mark is not None):
        moved, indexes = inputs[: _MOVING[name]], inputs[_MOVING[name] :]
        options = {"fill_value": 0} if name == "gather" else {}
        marks = jaxprs.bind(equation, [*map(_in_full, moved), *values[len(moved) :]], **options)
        return [worst(mark, overall(indexes)) for mark in marks]
    if name.startswith("reduce_") and "axes" in equation.params:
        return [_in_full(inputs[0]).max(equation.params["axes"], initial=0)]
    if name not in _MOVING and not name.startswith(_MIXING) and all(_fits(x, y) for x in values for y in results):
        return [worst(*(each.mark for each in inputs))] * len(results)
    return [overall(inputs)] * len(results)


class Replay:
    """`watched` gives the code of the fault that each watched operation can have.

    If `roughly`, a fault marks all that is worked out from it, whether or not it makes a difference. That is quicker.
    """

    def __init__(self, watched: Mapping[Path, int], rng: Any, roughly: bool = False) -> None:
        self.watched, self.rng, self.roughly = watched, rng, roughly
        self.leading_there = {path[:length] for path in watched for length in range(len(path))}

    def run(self, code: Any, arguments: Sequence[Marked], path: Path = ()) -> list[Marked]:
        jaxpr = code.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(Marked, code.consts), *arguments], strict=True))

        def read(variables: Any) -> list[Marked]:
            return [Marked(each.val) if isinstance(each, Literal) else known[each] for each in variables]

        for i, equation in enumerate(jaxpr.eqns):
            known.update(zip(equation.outvars, self._apply(equation, read(equation.invars), (*path, i)), strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, inputs: list[Marked], path: Path) -> list[Marked]:
        name, values = equation.primitive.name, [each.value for each in inputs]
        marked = any(each.mark is not None for each in inputs)
        called = {label: partial(self.run, code, path=(*path, label)) for label, code in jaxprs.inner(equation).items()}
        if name == "jit" and (marked or path in self.leading_there):
            return called["jaxpr"](inputs)
        if name in _CONTROL and (marked or path in self.leading_there):
            return _CONTROL[name](equation, called, inputs)
        is_draw = equation.primitive is draw_p
        results = [make_draw(equation, values, self.rng)] if is_draw else jaxprs.bind(equation, values)
        is_exact = marked and not self.roughly
        marks = _passed_on(equation, inputs, results) if is_exact else [overall(inputs)] * len(results)
        if path in self.watched:
            wrong = went_wrong(equation, values, results[0])
            wrong = jnp.any(wrong) if self.roughly else wrong
            marks = [worst(marks[0], jnp.where(wrong, jnp.int32(self.watched[path]), 0))]
        elif path in self.leading_there and name.startswith(("custom_jvp", "custom_vjp", "remat", "checkpoint")):
            # The call itself has to stay, for the sake of its derivative, so the marks come from a second pass.
            (again,) = called.values()
            marks = [each.mark for each in again([Marked(jax.lax.stop_gradient(x), mark) for x, mark in inputs])]
        return [Marked(*pair) for pair in zip(results, marks, strict=True)]


def _values(marked: Sequence[Marked]) -> list[Any]:
    return [each.value for each in marked]


def _branch(equation: Any, called: dict[str, Any], inputs: list[Marked]) -> list[Marked]:
    which, *operands = inputs

    def take(branch: Any) -> list[Marked]:
        return [Marked(each.value, _in_full(each)) for each in branch(operands)]

    taken = jax.lax.switch(which.value, [partial(take, branch) for branch in called.values()])
    return [Marked(value, worst(mark, which.mark)) for value, mark in taken]


def _while(equation: Any, called: dict[str, Any], inputs: list[Marked]) -> list[Marked]:
    """A loop carries one mark for all that it carries."""
    first, second = equation.params["cond_nconsts"], equation.params["cond_nconsts"] + equation.params["body_nconsts"]

    def test(values: list[Any]) -> list[Marked]:
        return called["cond_jaxpr"]([*inputs[:first], *map(Marked, values)])

    def body(loop: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        after = called["body_jaxpr"]([*inputs[first:second], *map(Marked, loop[0])])
        return _values(after), worst(loop[1], overall(after), overall(test(_values(after))))

    start = _values(inputs[second:])
    mark = _with_zero(worst(overall(inputs[second:]), overall(test(start))))
    values, mark = jax.lax.while_loop(lambda loop: test(loop[0])[0].value, body, (start, mark))
    return [Marked(value, mark) for value in values]


def _scan(equation: Any, called: dict[str, Any], inputs: list[Marked]) -> list[Marked]:
    first, second = jaxprs.scan_carry(equation)
    carried = second - first

    def body(loop: tuple[list[Any], Any], row: list[Marked]) -> tuple[tuple[list[Any], Any], list[Marked]]:
        after = called["jaxpr"]([*inputs[:first], *(Marked(value, loop[1]) for value in loop[0]), *row])
        stacked = [Marked(each.value, _in_full(each)) for each in after[carried:]]
        return (_values(after[:carried]), worst(loop[1], overall(after[:carried]))), stacked

    start = _values(inputs[first:second]), _with_zero(overall(inputs[first:second]))
    rows = [Marked(each.value, None if each.mark is None else _in_full(each)) for each in inputs[second:]]
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    (values, mark), stacked = jax.lax.scan(body, start, rows, **options)
    return [*(Marked(value, mark) for value in values), *stacked]


_CONTROL = {"cond": _branch, "while": _while, "scan": _scan}
