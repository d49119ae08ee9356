"""Differential equations, by SciPy."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

from sweep.kernels.runtime.trees import Tree, fill_holes, with_holes_of

from .rounding import Rounding, limits

_TIGHTER = 100  # than the model's own tolerances
_SOLVERS_ERROR = 200  # times those tolerances: what the errors of a solver's steps may add up to over one dt
_FEWEST_STEPS = 4
_SMALL = 1e-3  # of an element's size, below which SciPy first controls only its absolute error
_MOST_EVALUATIONS = 10**5
_LOOKS = 2**11  # times at which the rates are looked at for jumps
_CLOSE_LOOKS = 2**22  # values of the rates that are, before a difference is believed
_MOST_JUMPS = 512

Solution = Callable[[float], Tree]


class Unsolved(Exception):
    """The plain path could not take a step, so there is nothing to compare with."""


def jumps(times: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The times on either side of each jump or sharp corner in some slopes, which have the axes (time, element)."""
    bends = abs(np.diff(slopes, 2, axis=0))
    neighbours = np.pad(bends, ((3, 3), (0, 0)))
    usual = np.minimum(neighbours[:-6], neighbours[6:])
    is_sharp = (bends > 4 * usual + 1e-5 * abs(slopes).max(0)).any(1)
    (places,) = np.nonzero(np.convolve(is_sharp, np.ones(3)))
    return times[places[:_MOST_JUMPS]]


def solvers_error(values: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    return _SOLVERS_ERROR * (options["rtol"] * abs(values) + options["atol"])


def _sizes(start: np.ndarray, slopes: np.ndarray, duration: float) -> np.ndarray:
    """A rough size for each element: its value, or else what its slope would make it, or else the least of those."""
    sizes = np.where(start != 0, abs(start), np.nan_to_num(abs(slopes), posinf=0).max(0) * duration)
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1)


def _method(is_stiff: bool) -> str:
    """Radau's Newton iteration takes the rounding of float32 rates for divergence, and then creeps in tiny steps."""
    if not is_stiff:
        return "RK45"
    return "LSODA" if jnp.result_type(float) == jnp.float32 else "Radau"


def _through(slope: Callable[..., np.ndarray], y: np.ndarray, stops: np.ndarray, **settings: Any) -> list[Any]:
    """SciPy's solutions from each stop to the next."""
    evaluations = itertools.count()

    def counted(time: float, y: np.ndarray) -> np.ndarray:
        if next(evaluations) > _MOST_EVALUATIONS:
            raise Unsolved
        return slope(time, y)

    pieces = []
    for piece in itertools.pairwise(stops):
        if not np.isfinite(slope(piece[0], y)).all():
            raise Unsolved
        pieces.append(solve_ivp(counted, piece, y, dense_output=True, **settings))
        if not pieces[-1].success:
            raise Unsolved
        y = pieces[-1].y[:, -1]
    return pieces


def _in_any_units(
    through: Callable[..., list[Any]], start: np.ndarray, sizes: np.ndarray, rtol: float
) -> tuple[list[Any], np.ndarray]:
    """The solutions where the user gives no `atol`, and the one that each element had, before it was tightened.

    An element that falls far below its start is solved again with none to speak of, if the rates' rounding allows.
    """
    least = _TIGHTER * limits().tiny / limits().eps
    atol = np.maximum(rtol * _SMALL * sizes, least)
    pieces = through(atol=atol / _TIGHTER)
    lowest = abs(np.hstack([piece.y for piece in pieces])).min(1)
    has_fallen = (lowest < _SMALL * abs(start)) & (atol > least)
    if has_fallen.any():
        deeper = np.where(has_fallen, least, atol)
        with contextlib.suppress(Unsolved):
            return through(atol=deeper / _TIGHTER), deeper
    return pieces, atol


@dataclass(frozen=True)
class Solved:
    """A `Solution`, with the times on either side of each jump that its rates have in the time."""

    at: Solution
    switches: np.ndarray

    def __call__(self, time: float) -> Tree:
        return self.at(time)


def solve(
    rates: Callable[..., Tree],
    start: Tree,
    span: tuple[float, float],
    options: Mapping[str, Any],
    rounding: Rounding,
    past: Callable[[float], tuple[Tree, ...]] = lambda time: (),
    breaks: Iterable[float] = (),
) -> Solved:
    """The values at any time in a span. `rates(values, time, *past(time))` has None for what does not flow.

    `breaks` are times within the span at which the past may not be smooth.
    """
    precision = jnp.result_type(float)
    flowing = with_holes_of(rates(start, precision.type(span[0]), *past(span[0])), start)
    leaves, layout = jax.tree.flatten(flowing)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])

    def as_tree(y: np.ndarray) -> Tree:
        parts = [part.reshape(np.shape(leaf)) for part, leaf in zip(np.split(y, ends[:-1]), leaves, strict=True)]
        return fill_holes(jax.tree.unflatten(layout, [part.astype(precision) for part in parts]), start)

    def as_vector(tree: Tree, *leading: int) -> np.ndarray:
        return np.concatenate([np.asarray(leaf, float).reshape(*leading, -1) for leaf in jax.tree.leaves(tree)], -1)

    last_time = np.nextafter(precision.type(span[1]), 0)  # the end itself belongs to the next step

    def slope(time: float, y: np.ndarray) -> np.ndarray:
        return as_vector(rates(as_tree(y), min(precision.type(time), last_time), *past(time)))

    y = as_vector(flowing)
    y = np.where(y == 0, 0, rounding.blur(y, solvers_error(y, options)))
    later_errors = rounding.blur(np.zeros_like(y), 1)  # alike at all times, since a delay needs a smooth past
    # SciPy would step over a short season, so it is stopped at each jump that shows on a fine grid of times.
    looks = max(_CLOSE_LOOKS // max(len(y), 1), _LOOKS) if rounding.is_last_resort else _LOOKS
    times = np.unique(np.linspace(span[0], last_time, looks).astype(precision))
    slopes = as_vector(jax.vmap(lambda time: rates(as_tree(y), time, *past(span[0])))(times), len(times))
    switches = jumps(times, slopes)
    stops = np.unique([*span, *switches, *breaks])
    settings = {
        "method": _method(options["stiff"]),
        "rtol": max(options["rtol"] / _TIGHTER, np.finfo(precision).eps, 1e-13),
        "max_step": min((span[1] - span[0]) / _FEWEST_STEPS, options.get("max_step", np.inf)),
    }
    if options["stiff"]:  # differences of rates in float32 would be too rough for it

        def jacobian(time: float, y: np.ndarray) -> np.ndarray:
            now = min(precision.type(time), last_time)
            return _jacobian(lambda values: rates(values, now, *past(time)), as_tree(y), flowing)

        settings["jac"] = jacobian
    through = partial(_through, slope, y, stops, **settings)
    atol = options["atol"]
    if atol:
        pieces = through(atol=atol / _TIGHTER)
    else:
        pieces, atol = _in_any_units(through, y, _sizes(y, slopes, span[1] - span[0]), options["rtol"])

    def at(time: float) -> Tree:
        number = np.clip(np.searchsorted(stops, time, "right") - 1, 0, len(pieces) - 1)
        values = pieces[-1].y[:, -1] if time == span[1] else pieces[number].sol(time)
        return as_tree(values + later_errors * solvers_error(values, {**options, "atol": atol}))

    return Solved(at, switches)


def _jacobian(rates: Callable[[Tree], Tree], values: Tree, flowing: Tree) -> np.ndarray:
    y, unflatten = ravel_pytree(with_holes_of(flowing, values))

    def flat_rates(y: jax.Array) -> jax.Array:
        return ravel_pytree(rates(fill_holes(unflatten(y), values)))[0]

    return np.nan_to_num(np.asarray(jax.jacfwd(flat_rates)(y), float), posinf=0, neginf=0)
