"""Ordinary differential equations, solved by SciPy."""

import contextlib
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult

from sweep.kernels.runtime.dynamics.options import OptionValues
from sweep.kernels.runtime.trees import Tree, fill_nones, with_nones_of

from .rounding import Rounding, float_info

_TOLERANCE_DIVISOR = 100  # SciPy's tolerances are the model's divided by this
_ACCUMULATED_ERROR = 200  # the error that a solver may accumulate over one dt, in multiples of the model's tolerances
_MIN_STEPS = 4  # solver steps in a span
_SMALL_FRACTION = 1e-3  # below this fraction of an element's size, SciPy at first controls only its absolute error
_MAX_EVALUATIONS = 10**5
_SAMPLES = 2**11  # times at which the rates are sampled to find their jumps
_FINE_SAMPLES = 2**22  # times × elements that are sampled in the last trials before a mismatch is reported
_MAX_JUMPS = 512

Solution = Callable[[float], Tree]  # the values as a function of the time
IvpResult: TypeAlias = OptimizeResult  # what `solve_ivp` returns


class Unsolved(Exception):
    """The reference implementation could not take a step, so there is nothing to compare with."""


def jump_times(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the times on either side of each jump or sharp corner in `values`, which has the axes (time, element).

    Only the first `_MAX_JUMPS` times are returned.
    """
    second_differences = abs(np.diff(values, 2, axis=0))
    neighbours = np.pad(second_differences, ((3, 3), (0, 0)))
    background = np.minimum(neighbours[:-6], neighbours[6:])
    is_sharp = (second_differences > 4 * background + 1e-5 * abs(values).max(0)).any(1)
    (indices,) = np.nonzero(np.convolve(is_sharp, np.ones(3)))
    return times[indices[:_MAX_JUMPS]]


def solver_error_bound(values: np.ndarray, options: OptionValues) -> np.ndarray:
    """Return the error that a solver with these `options` may accumulate in `values` over one dt."""
    return _ACCUMULATED_ERROR * (options["rtol"] * abs(values) + options["atol"])


def _typical_sizes(start: np.ndarray, derivatives: np.ndarray, duration: float) -> np.ndarray:
    """Estimate the typical size of each element, from which its absolute tolerance is set.

    The size is the element's starting value or, if that is 0, the change that its derivative would make over
    `duration`. If that is 0 too, it is the smallest size among the other elements.
    """
    sizes = np.where(start != 0, abs(start), np.nan_to_num(abs(derivatives), posinf=0).max(0) * duration)
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1)


def _choose_method(is_stiff: bool) -> str:
    """Choose the method of `solve_ivp`.

    Radau's Newton iteration mistakes the rounding of float32 rates for divergence, and then takes tiny steps. So stiff
    models in float32 get LSODA.
    """
    if not is_stiff:
        return "RK45"
    return "LSODA" if jnp.result_type(float) == jnp.float32 else "Radau"


def _integrate_piecewise(
    derivative: Callable[..., np.ndarray], y: np.ndarray, stops: np.ndarray, **settings: Any
) -> list[IvpResult]:
    """Integrate from each time in `stops` to the next, and return SciPy's result for each interval.

    Raises `Unsolved` if SciPy fails or needs too many evaluations, or if a derivative starts out not finite.
    """
    evaluations = itertools.count()

    def counted_derivative(time: float, y: np.ndarray) -> np.ndarray:
        if next(evaluations) > _MAX_EVALUATIONS:
            raise Unsolved
        return derivative(time, y)

    pieces = []
    for piece in itertools.pairwise(stops):
        if not np.isfinite(derivative(piece[0], y)).all():
            raise Unsolved
        pieces.append(solve_ivp(counted_derivative, piece, y, dense_output=True, **settings))
        if not pieces[-1].success:
            raise Unsolved
        y = pieces[-1].y[:, -1]
    return pieces


def _integrate_with_scaled_atol(
    integrate: Callable[..., list[IvpResult]], start: np.ndarray, sizes: np.ndarray, rtol: float
) -> tuple[list[IvpResult], np.ndarray]:
    """Integrate with absolute tolerances scaled to each element's size, for a model that gives no `atol`.

    Returns SciPy's results, and each element's `atol` before division by `_TOLERANCE_DIVISOR`. If an element falls far
    below its start, the span is solved again with a negligible `atol` for that element, if the rates' rounding allows.
    """
    min_atol = _TOLERANCE_DIVISOR * float_info().tiny / float_info().eps
    atol = np.maximum(rtol * _SMALL_FRACTION * sizes, min_atol)
    pieces = integrate(atol=atol / _TOLERANCE_DIVISOR)
    lowest = abs(np.hstack([piece.y for piece in pieces])).min(1)
    has_fallen = (lowest < _SMALL_FRACTION * abs(start)) & (atol > min_atol)
    if has_fallen.any():
        smaller_atol = np.where(has_fallen, min_atol, atol)
        with contextlib.suppress(Unsolved):
            return integrate(atol=smaller_atol / _TOLERANCE_DIVISOR), smaller_atol
    return pieces, atol


@dataclass(frozen=True)
class DenseSolution:
    """A `Solution`, together with the times on either side of each jump of the rates in time (`switches`)."""

    at: Solution
    switches: np.ndarray

    def __call__(self, time: float) -> Tree:
        return self.at(time)


def solve(
    rates: Callable[..., Tree],
    start: Tree,
    span: tuple[float, float],
    options: OptionValues,
    rounding: Rounding,
    past: Callable[[float], tuple[Tree, ...]] = lambda time: (),
    breaks: Iterable[float] = (),
) -> DenseSolution:
    """Integrate from `start` over `span`, and return the solution as a function of the time.

    `rates(values, time, *past(time))` has None for each variable that does not flow. `breaks` are times within the span
    at which the past may not be smooth. A rounding trial adds errors as large as the solver's. Raises `Unsolved` if
    SciPy cannot finish.
    """
    precision = jnp.result_type(float)
    flowing = with_nones_of(rates(start, precision.type(span[0]), *past(span[0])), start)
    leaves, layout = jax.tree.flatten(flowing)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def as_tree(y: np.ndarray) -> Tree:
        parts = [part.reshape(np.shape(leaf)) for part, leaf in zip(np.split(y, ends[:-1]), leaves, strict=True)]
        return fill_nones(jax.tree.unflatten(layout, [part.astype(precision) for part in parts]), start)

    def as_vector(tree: Tree, *leading: int) -> np.ndarray:
        return np.concatenate([np.asarray(leaf, float).reshape(*leading, -1) for leaf in jax.tree.leaves(tree)], -1)

    last_time = np.nextafter(precision.type(span[1]), 0)  # the end itself belongs to the next step

    def derivative(time: float, y: np.ndarray) -> np.ndarray:
        return as_vector(rates(as_tree(y), min(precision.type(time), last_time), *past(time)))

    y = as_vector(flowing)
    y = np.where(y == 0, 0, rounding.perturb(y, solver_error_bound(y, options)))
    error_factors = rounding.perturb(np.zeros_like(y), 1)  # the same at all times: delays need a smooth past
    # SciPy would step over a short season, so it is stopped at each jump that shows on a fine grid of times.
    samples = max(_FINE_SAMPLES // max(len(y), 1), _SAMPLES) if rounding.uses_fine_grids else _SAMPLES
    times = np.unique(np.linspace(span[0], last_time, samples).astype(precision))
    derivatives = as_vector(jax.vmap(lambda time: rates(as_tree(y), time, *past(span[0])))(times), len(times))
    switches = jump_times(times, derivatives)
    stops = np.unique([*span, *switches, *breaks])
    settings = {
        "method": _choose_method(options["stiff"]),
        "rtol": max(options["rtol"] / _TOLERANCE_DIVISOR, np.finfo(precision).eps, 1e-13),
        "max_step": min((span[1] - span[0]) / _MIN_STEPS, options.get("max_step", np.inf)),
    }
    if options["stiff"]:  # finite differences of float32 rates would give too rough a Jacobian

        def jacobian(time: float, y: np.ndarray) -> np.ndarray:
            now = min(precision.type(time), last_time)
            return _jacobian(lambda values: rates(values, now, *past(time)), as_tree(y), flowing)

        settings["jac"] = jacobian
    integrate = partial(_integrate_piecewise, derivative, y, stops, **settings)
    atol = options["atol"]
    if atol:
        pieces = integrate(atol=atol / _TOLERANCE_DIVISOR)
    else:
        pieces, atol = _integrate_with_scaled_atol(
            integrate, y, _typical_sizes(y, derivatives, span[1] - span[0]), options["rtol"]
        )

    def value_at(time: float) -> Tree:
        number = np.clip(np.searchsorted(stops, time, "right") - 1, 0, len(pieces) - 1)
        values = pieces[-1].y[:, -1] if time == span[1] else pieces[number].sol(time)
        return as_tree(values + error_factors * solver_error_bound(values, {**options, "atol": atol}))

    return DenseSolution(value_at, switches)


def _jacobian(rates: Callable[[Tree], Tree], values: Tree, flowing: Tree) -> np.ndarray:
    """Return the Jacobian of `rates` at `values`, over the variables in `flowing`. Non-finite elements become 0."""
    y, unflatten = ravel_pytree(with_nones_of(flowing, values))

    def flat_rates(y: jax.Array) -> jax.Array:
        return ravel_pytree(rates(fill_nones(unflatten(y), values)))[0]

    return np.nan_to_num(np.asarray(jax.jacfwd(flat_rates)(y), float), posinf=0, neginf=0)
