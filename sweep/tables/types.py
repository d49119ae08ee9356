"""The types of the options with which a user's table is read."""

import os
from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict


class DataFrame(Protocol):
    """A pandas DataFrame. pandas ships no types, so to name its own class would let any argument pass."""

    def itertuples(self, *arguments: Any, **keywords: Any) -> Any: ...


TableSource: TypeAlias = str | os.PathLike[str] | DataFrame
"""A CSV, TSV or xlsx file, or a DataFrame."""

DecimalMark = Literal[".", ","]
"""The mark before the decimals of a number in a file."""


class FileOptions(TypedDict, total=False):
    """Options for a file that could be read in two ways. See docs/tables.md."""

    decimal: DecimalMark
    """The decimal mark."""
    sheet: str
    """The sheet of a workbook."""
    encoding: str
    """The encoding of a text file, such as "cp1252"."""


class TimeOptions(TypedDict, total=False):
    """Options for times that could be read in two ways. See docs/tables.md#dates-and-times."""

    time_format: str
    """The format of the dates, such as "%d.%m.%Y"."""
    dayfirst: bool
    """True if 01/02 is the first of February."""
    seasons: Sequence[str]
    """The names of the seasons, in their order within a year."""
