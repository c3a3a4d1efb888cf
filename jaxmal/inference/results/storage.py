"""Saved fits. All of one is in posterior.nc: netCDF groups as ArviZ lays them out, and JSON in attributes."""

import json
import zlib
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from jaxmal._errors import InputError
from jaxmal._files import PathLike, replacing, require_writable
from jaxmal._parallel import cores
from jaxmal.reader.series import COMPANION_COUNTS, CaseSeries

if TYPE_CHECKING:
    import h5py


_LEAST_COMPRESSED = 20_000  # bytes; smaller arrays would only grow
_OF_THE_FORMAT = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4", "_NCProperties", "_nc3_strict")
_WITHOUT_LABELS = b"This is a netCDF dimension but not a netCDF variable"


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    import h5py

    plain: dict[tuple[str, Hashable], xr.Variable] = {}
    rest = {}
    for node in tree.subtree:
        group = node.to_dataset(inherit=False)
        names = [name for name, one in group.items() if _is_plain(one)]
        plain |= {(node.path, name): group.variables[name] for name in names}
        rest[node.path] = group.drop_vars(names)
    large = {key: one.to_numpy() for key, one in plain.items() if one.nbytes > _LEAST_COMPRESSED}
    encoding = {where: {name: _filters(one) for name, one in data.variables.items()} for where, data in rest.items()}
    with ThreadPoolExecutor(cores()) as pool:
        chunks = {key: pool.submit(_deflated, values) for key, values in large.items()}
        xr.DataTree.from_dict(rest).to_netcdf(path, engine="h5netcdf", encoding=encoding)
    with h5py.File(path, "r+") as file:
        for (where, name), variable in plain.items():
            # With its attributes in order, an array's header has a checksum too.
            options = _filters(variable) | {"chunks": variable.shape or None, "track_order": True}
            stored = file[where].create_dataset(name, variable.shape, variable.dtype, **options)
            if chunk := chunks.get((where, name)):
                stored.id.write_direct_chunk((0,) * variable.ndim, chunk.result())
            else:
                stored[()] = variable.to_numpy()
            for axis, dimension in zip(stored.dims, variable.dims, strict=True):
                axis.attach_scale(file[where][dimension])


def _filters(variable: xr.Variable) -> dict[str, object]:
    """Both kinds have a checksum, so that a damaged file is refused."""
    if variable.nbytes > _LEAST_COMPRESSED:
        return {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    return {"fletcher32": True} if variable.size > 1 and variable.dtype.kind in "fiubM" else {}


def _is_plain(array: xr.DataArray) -> bool:
    """An HDF5 chunk holds under 4 GB."""
    is_labelled = set(array.dims) == set(array.coords) and not array.attrs
    return is_labelled and array.dtype.kind in "fiu" and 0 < array.nbytes < 2**31


def _deflated(values: np.ndarray) -> bytes:
    """As HDF5's own filters would: every number's first byte, then every second, and so on, compressed."""
    shuffled = np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize).T.tobytes()
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)  # draws repeat no phrase, and to seek one trebles the time
    return packer.compress(shuffled) + packer.flush()


def read_netcdf(path: Path) -> xr.DataTree:
    import h5py

    with h5py.File(path) as file:
        return xr.DataTree.from_dict(_groups(file, {}))


def _groups(group: "h5py.Group", inherited: "dict[h5py.Dataset, str]") -> dict[str, xr.Dataset]:
    """It and those within it, by path. The dimensions of the groups above it are `inherited`."""
    import h5py

    members = {name: group[name] for name in group}  # `items` would pass over a damaged one
    arrays = {name: one for name, one in members.items() if isinstance(one, h5py.Dataset)}
    dimensions, variables = inherited | {one: name for name, one in arrays.items() if one.is_scale}, {}
    for name, array in arrays.items():
        if array in dimensions and array.attrs["NAME"].startswith(_WITHOUT_LABELS):
            continue
        scales = [group[links[-1]] for links in array.attrs.get("DIMENSION_LIST", ())]
        axes = [name] if array in dimensions else [dimensions[scale] for scale in scales]
        values = np.array(array.asstr()[()], str) if array.dtype.kind == "O" else array[()]
        variables[name] = xr.Variable(axes, values, _attributes(array))
    encoded = xr.Dataset(variables, attrs=_attributes(group))
    found = {group.name: xr.decode_cf(encoded, decode_times=xr.coders.CFDatetimeCoder(use_cftime=False)).load()}
    for member in members.values():
        found |= _groups(member, dimensions) if isinstance(member, h5py.Group) else {}
    return found


def _attributes(holder: "h5py.HLObject") -> dict[str, object]:
    """netCDF keeps a lone value as an array of one, and its C library keeps text as bytes."""
    found = {name: holder.attrs[name] for name in holder.attrs if not name.startswith(_OF_THE_FORMAT)}
    found = {name: value[0] if np.shape(value) == (1,) else value for name, value in found.items()}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in found.items()}


_PACKED, _OF_DRAWS = "packed_", ("posterior", "prior", "log_likelihood")
_STEPS_OF_PARAMETERS, _STEPS_OF_SERIES = 2**16 - 1, 2**11 - 1


def packed(tree: xr.DataTree) -> xr.DataTree:
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    # Counts that were fitted in parts, such as imported and local, have a likelihood that their total does not give.
    if np.allclose(groups["log_likelihood"]["cases"], _log_likelihood(groups, tree), atol=1e-4):
        del groups["log_likelihood"]
    groups |= {_PACKED + name: _packed(groups.pop(name)) for name in _OF_DRAWS if name in groups}
    return _tree(groups, tree)


def unpacked(tree: xr.DataTree) -> xr.DataTree:
    """With every group of a fit. A tree that was never packed is returned as it is."""
    if _PACKED + "posterior" not in tree.children:
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    groups |= {name: _unpacked(groups.pop(_PACKED + name)) for name in _OF_DRAWS if _PACKED + name in groups}
    if "log_likelihood" not in groups:
        groups["log_likelihood"] = xr.Dataset({"cases": _log_likelihood(groups, tree)})
    return _tree(groups, tree)


def _log_likelihood(groups: dict[str, xr.Dataset], tree: xr.DataTree) -> xr.DataArray:
    """Negative binomial, for counts that need not be whole."""
    posterior, cases = groups["posterior"], groups["observed_data"]["cases"].to_numpy()
    if "noise" in posterior:
        size = posterior["noise"].to_numpy()[..., None] ** -2.0
    else:
        size = json.loads(tree.attrs["settings"])["priors"]["noise"]["value"] ** -2.0
    expected, count = posterior["expected"].isel(period=np.isfinite(cases)), cases[np.isfinite(cases)]
    odds, ways = expected.to_numpy() / size, gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    return expected.copy(data=ways + count * np.log(odds) - (count + size) * np.log1p(odds))


def _tree(groups: dict[str, xr.Dataset], like: xr.DataTree) -> xr.DataTree:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = dict(like.attrs)
    return tree


def _packed(group: xr.Dataset) -> xr.Dataset:
    """`codes` has a row for each number of a draw. That row of `grid` has its lowest value, step, and 1 if a log."""
    names = [str(name) for name, one in group.items() if one.dtype.kind == "f" and np.isfinite(one.to_numpy()).all()]
    count = group.sizes["chain"] * group.sizes["draw"]
    parts = [group[name].to_numpy().reshape(count, -1).T.astype(float) for name in names]
    steps = [_STEPS_OF_SERIES if group[name].ndim > 2 else _STEPS_OF_PARAMETERS for name in names]
    rows = np.vstack(parts)
    is_log = (rows > 0).all(axis=1)
    rows[is_log] = np.log(rows[is_log])
    low, step = rows.min(axis=1), np.ptp(rows, axis=1) / np.repeat(steps, [len(part) for part in parts])
    codes = np.round((rows - low[:, None]) / np.where(step > 0, step, 1)[:, None]).astype(np.uint16)
    layout = {name: [dict(group[name].sizes), str(group[name].dtype)] for name in names}
    arrays = {
        "codes": (("number", "sample"), codes),
        "grid": (("number", "part"), np.column_stack([low, step, is_log])),
    }
    return group.drop_vars(names).assign(arrays).assign_attrs(layout=json.dumps(layout))


def _unpacked(group: xr.Dataset) -> xr.Dataset:
    low, step, is_log = group["grid"].to_numpy().T
    rows = low[:, None] + step[:, None] * group["codes"].to_numpy()
    rows[is_log > 0] = np.exp(rows[is_log > 0])
    variables, first = {}, 0
    for name, (sizes, kind) in json.loads(group.attrs["layout"]).items():
        stop = first + int(np.prod(list(sizes.values()))) // rows.shape[1]
        variables[name] = (tuple(sizes), rows[first:stop].T.reshape(tuple(sizes.values())).astype(kind, order="C"))
        first = stop
    rest = group.drop_vars(["codes", "grid"])
    return xr.Dataset(variables | dict(rest.data_vars), rest.coords)


FORMAT_VERSION = 2  # it only added to the first, whose fits `as_saved` reads with the additions off
SURVEILLANCE = "surveillance"
POSTERIOR_FILE = "posterior.nc"
OWN_FILES = (POSTERIOR_FILE, "summary.json", "fitted.csv")
# What other commands derive from a fit. Beside a new fit they would be wrong.
DERIVED_FILES = (
    *("report.html", "forecast.csv", "forecast_summary.csv"),
    *("scenarios.csv", "scenarios.json", "optimised.toml", "sensitivity.png"),
)
_EVIDENCE_NUMBERS = ("positive", "tested", "value", "cv", "age_from", "age_to")


def data_group(series: CaseSeries, evidence: pd.DataFrame | None) -> xr.Dataset:
    variables = {name: ("period", getattr(series, name)) for name in ("cases", "population", "completeness")}
    variables |= {name: ("period", counts) for name, counts in series._companions().items()}
    variables |= {"growth": ("later_period", series.growth)} if series.growth.size else {}
    variables["end"] = ("period", series.end.astype("datetime64[s]"))
    variables |= {f"covariate_{at}": ("period", values) for at, values in enumerate(series.covariates.values())}
    about = {"location": series.location, "covariates": list(series.covariates), "notes": series.notes}
    about |= {"region": series.region} if series.region else {}
    if evidence is not None:
        variables["evidence_date"] = ("survey", evidence["date"].to_numpy().astype("datetime64[s]"))
        numbers = [name for name in _EVIDENCE_NUMBERS if name in evidence]
        variables |= {f"evidence_{name}": ("survey", evidence[name].to_numpy(float)) for name in numbers}
        about["evidence_kinds"] = list(evidence["kind"])
        if "test" in evidence:
            about["evidence_tests"] = list(evidence["test"])
    return xr.Dataset(variables, {"period": series.start.astype("datetime64[s]")}, {"about": json.dumps(about)})


def series_from(tree: xr.DataTree) -> CaseSeries:
    data = tree["constant_data"]
    about = json.loads(data.attrs["about"])
    columns = (data[name].to_numpy() for name in ("period", "end", "cases", "population", "completeness"))
    covariates = {name: data[f"covariate_{at}"].to_numpy() for at, name in enumerate(about["covariates"])}
    companions = {name: data[name].to_numpy() for name in COMPANION_COUNTS if name in data}
    described = {"notes": about["notes"], "region": about.get("region", "")}
    described["growth"] = data["growth"].to_numpy() if "growth" in data else np.empty(0)
    return CaseSeries(about["location"], *columns, covariates=covariates, **described, **companions)  # type: ignore[misc, arg-type]


def evidence_from(tree: xr.DataTree) -> pd.DataFrame | None:
    data = tree["constant_data"]
    about = json.loads(data.attrs["about"])
    if "evidence_kinds" not in about:
        return None
    columns = {"date": data["evidence_date"].to_numpy().astype("datetime64[s]"), "kind": about["evidence_kinds"]}
    columns |= {name: data[f"evidence_{name}"].to_numpy() for name in _EVIDENCE_NUMBERS if f"evidence_{name}" in data}
    return pd.DataFrame(columns | ({"test": about["evidence_tests"]} if "evidence_tests" in about else {}))


def require_free(folder: PathLike, overwrite: bool) -> None:
    """Refuse a folder that holds a result, or that cannot be one. Call it before the work, too."""
    folder = Path(folder)
    require_writable(folder, "--out")
    taken = [name for name in (*OWN_FILES, *DERIVED_FILES) if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(f"{folder} already holds {taken[0]}. Choose another folder with --out, or add --overwrite.")


def write(tree: xr.DataTree, fitted: pd.DataFrame, folder: PathLike, overwrite: bool) -> Path:
    folder = Path(folder)
    require_free(folder, overwrite)
    posterior, summary, table = (replacing(folder / name) for name in OWN_FILES)
    # Nothing old is touched until all three new files are whole.
    with summary as summary_path, table as table_path, posterior as posterior_path:
        stored = packed(tree) if json.loads(tree.attrs["settings"]).get("shared") else tree
        write_netcdf(stored, posterior_path)
        summary_path.write_text(json.dumps(json.loads(tree.attrs["summary"]), indent=2) + "\n", encoding="utf-8")
        fitted.to_csv(table_path, index=False, float_format="%.15g", lineterminator="\n")
        for name in DERIVED_FILES:
            (folder / name).unlink(missing_ok=True)
    return folder


def read(folder: PathLike) -> xr.DataTree:
    path = Path(folder) if Path(folder).suffix == ".nc" and not Path(folder).is_dir() else Path(folder) / POSTERIOR_FILE
    if not path.is_file():
        raise InputError(
            f"There is no saved fit in {folder}: {POSTERIOR_FILE} is missing. Give the folder that `jaxmal fit --out` "
            "wrote or, for a run of many places, one place's folder within it."
        )
    try:
        tree = read_netcdf(path)
        _require_known_format(tree, path)
        for text in (tree.attrs["settings"], tree.attrs["summary"], tree["constant_data"].attrs["about"]):
            json.loads(text)  # HDF5 keeps no checksum of text
        return unpacked(tree)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{path} is damaged, or is not a netCDF file. Restore it, or fit again.") from None


def _require_known_format(tree: xr.DataTree, path: Path) -> None:
    version = tree.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or not {"model", "settings", "summary"} <= set(tree.attrs):
        raise InputError(f"{path} was not saved by jaxmal. Give the folder that `jaxmal fit --out` wrote.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and this jaxmal reads {FORMAT_VERSION}. Upgrade it.")
