"""A claim of a paper, beside what we find."""

from functools import cache
from typing import NamedTuple

import xarray as xr

import sweep


class Claim(NamedTuple):
    what: str
    published: str
    ours: str = ""
    holds: bool | None = None  # None if it cannot be checked

    @property
    def verdict(self) -> str:
        return "cannot be checked" if self.holds is None else "agrees" if self.holds else "**differs**"


def near(what: str, published: float, ours: float, within: float) -> Claim:
    """Return a claim that holds if our value is `within` some distance of the published one."""
    return Claim(
        what, f"{published:g}", f"{float(ours):.4g} (allowing ±{within:g})", abs(float(ours) - published) <= within
    )


@cache
def result(experiment: str) -> xr.Dataset:
    """Run an experiment at its default size, once in each process."""
    return sweep.run(experiment=experiment, progress=False)
