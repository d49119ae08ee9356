"""How a kind of dynamics declares the options that it takes under `solver`. Their types are in `SolverOptions`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

OptionValues = Mapping[str, Any]  # the solver's checked options, by their names in `SolverOptions`


class Option(NamedTuple):
    """One option's default and limits. A real number must be above 0, unless `zero_is_for` gives 0 a meaning."""

    default: bool | int | float | str | None  # None leaves the option out, or to `Phase.settle_options`
    integer_range: tuple[int, int] = (1, 10**8)
    zero_is_for: str = ""  # completes "give a number above 0, or 0 to ..."
