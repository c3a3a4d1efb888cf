"""posterior.nc comes back whole, compressed, and is refused when it is damaged."""

import json
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr

from jaxmal import InputError, load_fit
from jaxmal.inference.results.storage import netcdf_bytes, read

RELEASED = sorted((Path(__file__).parents[1] / "data").glob("format*/**/posterior.nc"))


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

    (tmp_path / "tree.nc").write_bytes(netcdf_bytes(tree))
    with xr.open_datatree(tmp_path / "tree.nc", engine="h5netcdf") as stored:
        xr.testing.assert_identical(stored, tree)
        assert all(stored["posterior"][name].dtype == group[name].dtype for name in group)
    with h5netcdf.File(tmp_path / "tree.nc") as file:
        assert {file["posterior"][name].compression for name in group if group[name].ndim == 3} == {packing}


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.parent.name)
def test_a_released_fit_opens_whole_and_is_saved_again_without_loss(path, tmp_path):
    tree = read(path)
    assert {"posterior", "prior", "posterior_predictive", "log_likelihood", "constant_data"} <= set(tree.children)
    assert load_fit(path).summary() == json.loads(path.with_name("summary.json").read_text())
    (tmp_path / "again.nc").write_bytes(netcdf_bytes(tree))
    xr.testing.assert_identical(read(tmp_path / "again.nc"), tree)


def test_a_fit_keeps_no_file_open_and_its_summary_cannot_be_changed_from_outside(tmp_path):
    path = load_fit(RELEASED[0]).save(tmp_path) / "posterior.nc"
    fit = load_fit(path)
    path.write_bytes(b"")
    fit.summary()["parameters"].clear()
    assert np.median(fit.draws("R0")) == pytest.approx(fit.summary()["parameters"]["R0"]["median"])


@pytest.mark.parametrize(
    "part", ["posterior/R0", "posterior/expected", "constant_data/cases", "header", "settings", "about", "digit"]
)
def test_a_fit_with_a_changed_byte_is_refused(tmp_path, part):
    path = load_fit(RELEASED[0]).save(tmp_path) / "posterior.nc"
    content = bytearray(path.read_bytes())
    with h5py.File(path) as file:
        if part == "settings":
            at = content.index(file.attrs["settings"].encode())
        elif part == "digit":  # the JSON stays valid
            at = content.index(b'"median": ', content.index(file.attrs["summary"].encode())) + len('"median": ')
        elif part == "about":
            at = content.index(file["constant_data"].attrs["about"].encode())
        elif part == "header":
            at = h5py.h5o.get_info(file["posterior/R0"].id).addr + 20
        else:
            at = file[part].id.get_chunk_info(0).byte_offset + 20
    content[at] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="posterior.nc is damaged"):
        load_fit(path)
