"""What is written or read past xarray is what xarray would have written or read."""

from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr

from jaxmal import InputError, load_fit
from jaxmal.inference.results.storage import read_netcdf, write_netcdf

RELEASED = sorted((Path(__file__).parents[1] / "data").glob("format*/*/posterior.nc"))


@pytest.mark.parametrize(("draws", "packing"), [(3, None), (3000, "gzip")])
def test_every_kind_of_variable_comes_back_whole_and_large_ones_are_compressed(tmp_path, draws, packing):
    values = np.random.default_rng(0).normal(0, 50, (4, draws, 5))
    values[0, 0] = np.nan, np.inf, -np.inf, 0, -0.0
    whole, sample = np.arange(values.size).reshape(values.shape), ("chain", "draw", "period")
    kinds = {"double": values, "single": values.astype(np.float32), "whole": whole, "flag": whole % 3 == 0}
    variables = {name: (sample, array) for name, array in kinds.items()}
    variables |= {"transposed": (sample[::-1], values.T), "unlabelled": ((*sample[:2], "term"), values), "one": 1.5}
    variables["words"] = "period", ["a", "né", "", "d", "e"]
    variables["noted"] = sample, values, {"unit": "cases"}
    dates = np.arange("2020-01", "2020-06", dtype="datetime64[M]").astype("datetime64[ns]")
    group = xr.Dataset(variables, {"chain": np.arange(4), "draw": np.arange(draws), "period": dates}, {"about": "é"})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"format_version": 2}), "posterior": group, "a/b": group})

    write_netcdf(tree, tmp_path / "tree.nc")
    with xr.open_datatree(tmp_path / "tree.nc", engine="h5netcdf") as by_xarray:
        for stored in (by_xarray, read_netcdf(tmp_path / "tree.nc")):
            xr.testing.assert_identical(stored, tree)
            assert all(stored["posterior"][name].dtype == group[name].dtype for name in group)
    with h5netcdf.File(tmp_path / "tree.nc") as file:
        assert {file["posterior"][name].compression for name in group if group[name].ndim == 3} == {packing}


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.parent.name)
def test_released_fits_read_as_xarray_reads_them(path):
    with xr.open_datatree(path, engine="h5netcdf") as by_xarray:
        xr.testing.assert_identical(read_netcdf(path), by_xarray)


def test_a_file_of_another_program_may_inherit_dimensions_and_keep_text_as_bytes(tmp_path):
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"draw": [0, 1]}), "a": xr.Dataset({"R0": ("draw", [2, 3])})})
    tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with h5py.File(tmp_path / "tree.nc", "r+") as file:
        file.attrs.update(model=np.bytes_("né".encode()), format_version=np.array([2]))
    found = read_netcdf(tmp_path / "tree.nc")
    assert found["a"].identical(tree["a"]) and repr(found.attrs) == repr({"model": "né", "format_version": np.int64(2)})


@pytest.mark.parametrize("part", ["posterior/R0", "posterior/expected", "constant_data/cases", "header", "settings"])
def test_a_fit_with_a_changed_byte_is_refused(tmp_path, part):
    path = load_fit(RELEASED[0]).save(tmp_path) / "posterior.nc"
    content = bytearray(path.read_bytes())
    with h5py.File(path) as file:
        if part == "settings":
            at = content.index(file.attrs["settings"].encode())
        elif part == "header":
            at = h5py.h5o.get_info(file["posterior/R0"].id).addr + 20
        else:
            at = file[part].id.get_chunk_info(0).byte_offset + 20
    content[at] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="posterior.nc is damaged"):
        load_fit(path)
