"""Labels that the font cannot draw."""

import warnings
from pathlib import Path

import xarray as xr

from sweep.figures import save_figures


def test_characters_that_the_font_lacks_get_one_warning():
    ds = xr.Dataset({"N": (("time", "site"), [[0.0, 1.0], [1.0, 2.0]])}, {"time": [0, 1], "site": ["日本", "b"]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert len(save_figures(ds, Path("a.zarr"), {})) == 2
    assert ["The font lacks '日本'" in str(warning.message) for warning in caught] == [True]
