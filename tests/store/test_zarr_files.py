"""Zarr, held to all that we assume of its files. One of these fails if a new version lays them out otherwise."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr

from sweep.store import zarr_files

VALUES = np.arange(30, dtype=np.float32).reshape(5, 6)


@pytest.fixture
def group(tmp_path):
    options = zarr_files.array_options()
    zarr.create_group(tmp_path)
    zarr.create_array(
        tmp_path, name="x", shape=(5, 6), chunks=(2, 6), dtype="f4", dimension_names=["a", "b"], **options
    )
    return tmp_path


def metadata(folder):
    return json.loads((folder / zarr_files.METADATA).read_text())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_an_array_is_described_where_and_how_we_look(group):
    zarr.consolidate_metadata(group)
    for array in (metadata(group / "x"), zarr_files.arrays_in(metadata(group))["x"]):
        assert zarr_files.ArrayGeometry.from_metadata(array) == ((5, 6), (2, 6), ("a", "b"))
        assert zarr_files.has_our_options(array)


def test_zarr_reads_our_chunks(group):
    for row, start in enumerate(range(0, 5, 2)):
        data = zarr_files.encode(VALUES[start : start + 2], (2, 6), np.nan)
        assert zarr_files.is_signed(data)
        (group / zarr_files.chunk_key("x", (row, 0))).write_bytes(data)
    np.testing.assert_array_equal(zarr.open_array(group / "x")[:], VALUES)


def test_we_read_the_chunks_of_zarr_and_can_tell_them_from_ours(group):
    zarr.open_array(group / "x")[:] = VALUES
    data = (group / zarr_files.chunk_key("x", (1, 0))).read_bytes()
    assert zarr_files.has_valid_checksum(data)
    assert not zarr_files.is_signed(data)
    np.testing.assert_array_equal(zarr_files.decode(data, metadata(group / "x")), VALUES[2:4])


def test_zarr_refuses_a_chunk_that_we_call_unsound(group):
    data = bytearray(zarr_files.encode(VALUES[:2], (2, 6), np.nan))
    data[-1] ^= 1
    (group / zarr_files.chunk_key("x", (0, 0))).write_bytes(data)
    assert not zarr_files.has_valid_checksum(bytes(data))
    with pytest.raises(ValueError, match="checksum"):
        zarr.open_array(group / "x")[:2]


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_the_one_chunk_of_an_array_from_xarray_is_found(tmp_path, shape):
    found = set()
    for value in (1.0, 2.0):
        ds = xr.Dataset({"x": (["a", "b"][: len(shape)], np.full(shape, value))})
        ds.to_zarr(tmp_path / "a.zarr", mode="w", zarr_format=3, consolidated=False)
        found.add(zarr_files.read_single_chunk(tmp_path / "a.zarr" / "x"))
        assert not zarr_files.has_our_options(metadata(tmp_path / "a.zarr" / "x"))
    assert len(found) == 2


def test_format_2_names_its_codecs_only_in_the_files_that_we_check(tmp_path):
    xr.Dataset({"x": ("a", [1.0])}, attrs={"key": 1}).to_zarr(tmp_path, zarr_format=2, consolidated=True)
    naming = {file.name for file in tmp_path.rglob(".z*") if "compressor" in file.read_text()}
    assert naming == set(zarr_files.FILES_NAMING_CODECS) - {zarr_files.METADATA}
    assert json.loads((tmp_path / zarr_files.FORMAT_2_ATTRIBUTES).read_text()) == {"key": 1}
