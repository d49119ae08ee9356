"""Reading the axes that are crossed into a design, and checking that no two of them set the same parameter."""

from collections.abc import Collection, Sequence

from sweep import values as read
from sweep.kernels.elements import ElementRef, locate_param
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.values import ParamValue

from ..keys import MAX_AXES, MAX_EXTENSIONS, MAX_RUNS
from .design import Axis, Design, EarlierDesign
from .grid import read_axis
from .parameters import ValueReader


def check_runs(runs: int) -> None:
    """Refuse a sweep with more runs than the limit."""
    if runs > MAX_RUNS:
        raise SweepError(
            f"The sweep is too big: it has at least {runs:,} runs, and the limit is 2^40. "
            "Use fewer grid values or replicates."
        )


def read_grid(given: object, reader: ValueReader, params: dict[str, ParamValue]) -> list[Axis]:
    """Read `grid` into its axes, and refuse one that is too large. `params` supplies what its cases leave out."""
    grid = read.mapping("grid", given)
    if "sample" in grid:
        raise read.refuse("the axis name", "sample", "that is the name of a sampled design's axis; choose another")
    if len(grid) > MAX_AXES:
        raise SweepError(f"The grid has {len(grid):,} axes, and the limit is {MAX_AXES}. Put single values in params.")
    axes = []
    for name, spec in grid.items():
        axes.append(read_axis(name, spec, reader, params))
        check_runs(Design(tuple(axes)).cells)  # after each axis, so that a huge grid is refused before it is all read
    return axes


def _read_positions(key: str, given: object, size: int) -> list[int]:
    """Read a list of distinct indices along an axis of length `size`."""
    positions = [read.integer(key, position, 0, size - 1) for position in read.sequence(key, given)]
    if len(set(positions)) < len(positions):
        raise read.refuse(key, given, "give each position once, as the store's request does")
    return positions


def read_grown_from(given: object, axes: Sequence[Axis]) -> tuple[EarlierDesign, ...]:
    """Read `grown_from`: the designs that an extended store had before, oldest first."""
    designs = [] if given is None else read.sequence("grown_from", given)
    if len(designs) > MAX_EXTENSIONS:
        raise SweepError(f"A store's axes can be extended {MAX_EXTENSIONS} times. Begin another.")
    sizes = {axis.name: len(axis.labels) for axis in axes}
    return tuple(
        {
            name: _read_positions(f"grown_from.{name}", positions, sizes[name])
            for name, positions in read.mapping("grown_from", design, sizes).items()
        }
        for design in designs
    )


def _key_of(axis: Axis) -> str:
    """The key under which the request gives an axis: `sample`, `threshold`, `optimum` or `grid.NAME`."""
    if isinstance(axis.spec, dict) and "method" in axis.spec:
        return axis.name
    return f"grid.{axis.name}"


def check_overlaps(model: Model, axes: Sequence[Axis], given_on_purpose: Collection[str]) -> None:
    """Refuse a design in which some value of a parameter would be ignored.

    That happens if two axes set the parameter, or if an axis sets one that is among `given_on_purpose`, the names that
    the user put in `params`.
    """
    fixed = {locate_param(model, name): name for name in given_on_purpose}
    owners: dict[ElementRef, str] = {}
    for axis in axes:
        key = _key_of(axis)
        for name in axis.values:
            element = locate_param(model, name)
            if element in owners:
                raise SweepError(
                    f"The parameter {name!r} is on two axes, {owners[element]} and {key}. Take it off one, as with "
                    f"{owners[element]}=null."
                )
            if element in fixed and key in ("threshold", "optimum"):
                raise SweepError(
                    f"params.{fixed[element]} would be ignored, because {key} chooses {name!r}. Remove it."
                )
            if element in fixed and name not in axis.partly_sets:
                raise SweepError(
                    f"params.{fixed[element]} would be ignored, because {key} sets {name!r}. Give that axis the values "
                    f"you want, or remove it with {key}=null."
                )
            owners[element] = key
            whole_array_axes = [other for other in axes if other is not axis and element.name in other.values]
            if element.at and name in axis.partly_sets and whole_array_axes:
                raise SweepError(
                    f"grid.{whole_array_axes[0].name} sets all of {element.name}, "
                    f"so each case of {key} must give {name}."
                )
