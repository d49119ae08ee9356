"""Tracing a function so that the trace can be trusted.

Python runs only while a function is traced. So a draw from NumPy, or a value that the function keeps between calls,
would be frozen into the trace. This finds those, and sees past what JAX remembers of earlier traces.
"""

import contextlib
import pickle
import random
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.detection import find_faults
from sweep.kernels.runtime.jax_internals import is_authors
from sweep.kernels.runtime.jaxprs import Code, Path
from sweep.kernels.runtime.statuses import Fault
from sweep.kernels.runtime.tracing_rng import NotingRng, draw_p
from sweep.kernels.runtime.trees import Tree

from .calls import file_of, name_of
from .identity import Identity, identify

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_STEADY: set[Identity] = set()  # those that have come out alike twice running


class Attempt(NamedTuple):
    code: Code
    results: Tree  # their shapes and types
    faults: dict[Path, list[Fault]]
    identity: Identity
    drew: bool  # from a generator that is not ours
    is_remembered: bool  # in part, by JAX


def _values_at_hand(function: Callable[..., Any], home: str) -> list[object]:
    """The globals and closed-over values of a function, and of its author's helpers in turn."""
    found: dict[int, object] = {}
    waiting = [function]
    while waiting:
        value = waiting.pop()
        if id(value) in found:
            continue
        found[id(value)] = value
        if type(value) is FunctionType and is_authors(value.__code__.co_filename, home):
            waiting += [value.__globals__[name] for name in value.__code__.co_names if name in value.__globals__]
            for cell in value.__closure__ or ():
                with contextlib.suppress(ValueError):  # an empty one
                    waiting.append(cell.cell_contents)
    return list(found.values())


def _generator_states(function: Callable[..., Any], home: str) -> bytes:
    """Of the random generators, other than ours, that a function can reach."""
    generators = [value for value in _values_at_hand(function, home) if type(value) in _GENERATORS]
    return pickle.dumps((np.random.get_state(), random.getstate(), generators))


def _trace_once(function: Callable[..., Any], apply: Callable[..., Any], shapes: Tree, ends_with_step: bool) -> Attempt:
    home = file_of(function)
    before = _generator_states(function, home)
    with jax.default_matmul_precision("highest"):  # a GPU would otherwise multiply float32 matrices with 10 bits
        code, results = jax.make_jaxpr(lambda *given: apply(NotingRng(), *given), return_shape=True)(*shapes)
    drew = _generator_states(function, home) != before
    faults = find_faults(code, home, ends_with_step)

    reusable = [weakref.ref(part) for part in jaxprs.reusable(code)]
    code = jaxprs.detached(code)  # which lets go of those parts, so they live on only if JAX holds them
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path((shapes, results))]
    identity = identify(code, home, faults, names)
    is_remembered = any(part() is not None for part in reusable)
    return Attempt(code, results, faults, identity, drew, is_remembered)


def trace_soundly(
    function: Callable[..., Any], apply: Callable[..., Any], shapes: Tree, ends_with_step: bool
) -> Attempt:
    """Trace `apply`, which calls the model's `function`. A function whose traces differ is refused."""
    trace = partial(_trace_once, function, apply, shapes, ends_with_step)
    first = trace()
    if first.is_remembered:
        # JAX remembers a jitted helper, and an array that it converted, and would not see an edit to their
        # constants. There is no way to make it forget only those.
        jax.clear_caches()
        first = trace()
    if first.drew or first.identity not in _STEADY:
        second = trace()
        if (first.drew and second.drew) or second.identity != first.identity:
            raise SweepError(
                f"The model's `{name_of(function)}` draws from NumPy or `random`, or changes a Python value from call "
                "to call. It is traced and not called at each step, so every step and replicate would get one "
                "number. Draw from `rng`, as in rng.normal(), and keep what changes in the state."
            )
        _STEADY.add(first.identity)
    return first


def warn_of_a_fixed_key(function: Callable[..., Any], code: Code, shapes: Tree) -> None:
    equations = list(jaxprs.equations(code))
    samples = any(equation.primitive.name in ("random_bits", "random_gamma") for equation in equations)
    asks_for_a_key = any(equation.primitive is draw_p and equation.params["method"] == "key" for equation in equations)
    may_carry_a_key = any(leaf.dtype == np.uint32 for leaf in jax.tree.leaves(shapes))
    if samples and not asks_for_a_key and not may_carry_a_key:
        warnings.warn(
            f"The model's `{name_of(function)}` uses jax.random with a key of its own, so every replicate gets the "
            "same numbers, whatever the seed. Unless that is meant, use rng.key().",
            SweepWarning,
            stacklevel=2,
        )
