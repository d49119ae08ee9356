"""Tracing a function so that the trace can be trusted.

Python runs only while a function is traced. So a draw from NumPy, or a value that the function keeps between calls,
would be frozen into the trace. This module detects those, and clears what JAX has cached from earlier traces.
"""

import contextlib
import pickle
import random
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import NamedTuple

import jax
import numpy as np

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.detection import find_faults
from sweep.kernels.runtime.jax_internals import is_authors_file
from sweep.kernels.runtime.jaxprs import Code, Path
from sweep.kernels.runtime.statuses import Fault
from sweep.kernels.runtime.tracing_rng import TracingRng, draw_p
from sweep.kernels.runtime.trees import Tree

from .calls import file_of, name_of
from .identity import Identity, identify

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_REPRODUCIBLE: set[Identity] = set()  # the identities that two successive traces have agreed on


class TraceAttempt(NamedTuple):
    """The result of tracing a function once, with the evidence on whether that trace can be trusted."""

    code: Code
    results: Tree  # the shapes and dtypes of the function's results
    faults: dict[Path, list[Fault]]
    identity: Identity
    used_host_rng: bool  # whether it drew from NumPy or `random`
    is_cached: bool  # whether JAX has cached some part of it


def _reachable_values(function: Callable[..., object], model_file: str) -> list[object]:
    """List the globals and closed-over values of a function, and those of its author's helpers in turn."""
    seen: dict[int, object] = {}
    pending = [function]
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if type(value) is FunctionType and is_authors_file(value.__code__.co_filename, model_file):
            pending += [value.__globals__[name] for name in value.__code__.co_names if name in value.__globals__]
            for cell in value.__closure__ or ():
                with contextlib.suppress(ValueError):  # an empty cell
                    pending.append(cell.cell_contents)
    return list(seen.values())


def _generator_states(function: Callable[..., object], model_file: str) -> bytes:
    """Return the pickled states of the NumPy and `random` generators that a function can reach."""
    generators = [value for value in _reachable_values(function, model_file) if type(value) in _GENERATORS]
    return pickle.dumps((np.random.get_state(), random.getstate(), generators))


def _trace_once(
    function: Callable[..., object], apply: Callable[..., Tree], shapes: Tree, ends_with_step: bool
) -> TraceAttempt:
    """Trace `apply`, which calls the model's `function`, and find the trace's faults and identity."""
    model_file = file_of(function)
    before = _generator_states(function, model_file)
    with jax.default_matmul_precision("highest"):  # a GPU would otherwise multiply float32 matrices with 10 bits
        code, results = jax.make_jaxpr(lambda *given: apply(TracingRng(), *given), return_shape=True)(*shapes)
    used_host_rng = _generator_states(function, model_file) != before
    faults = find_faults(code, model_file, ends_with_step)

    cacheable = [weakref.ref(part) for part in jaxprs.cacheable_parts(code)]
    code = jaxprs.detached_copy(code)  # this drops our references, so those parts survive only if JAX holds them
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path((shapes, results))]
    identity = identify(code, model_file, faults, names)
    is_cached = any(part() is not None for part in cacheable)
    return TraceAttempt(code, results, faults, identity, used_host_rng, is_cached)


def trace_soundly(
    function: Callable[..., object], apply: Callable[..., Tree], shapes: Tree, ends_with_step: bool
) -> TraceAttempt:
    """Trace `apply`, which calls the model's `function`, in such a way that the trace can be trusted.

    Raise a `SweepError` if it draws from NumPy or `random`, or if successive traces differ. If JAX has cached part of
    the trace, all of JAX's caches are cleared, and the function is traced again.
    """
    trace = partial(_trace_once, function, apply, shapes, ends_with_step)
    first = trace()
    if first.is_cached:
        # JAX caches a jitted helper, and an array that it converted, and would not see an edit to their
        # constants. There is no way to make it forget only those.
        jax.clear_caches()
        first = trace()
    if first.used_host_rng or first.identity not in _REPRODUCIBLE:
        second = trace()
        if (first.used_host_rng and second.used_host_rng) or second.identity != first.identity:
            raise SweepError(
                f"The model's `{name_of(function)}` draws from NumPy or `random`, or changes a Python value from call "
                "to call. It is traced and not called at each step, so every step and replicate would get one "
                "number. Draw from `rng`, as in rng.normal(), and keep what changes in the state."
            )
        _REPRODUCIBLE.add(first.identity)
    return first


def warn_of_a_fixed_key(function: Callable[..., object], code: Code, shapes: Tree) -> None:
    """Warn if a function samples from `jax.random` with a key that comes neither from `rng` nor from its arguments."""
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
