"""Writing and reading a saved fit.

posterior.nc holds all of it: netCDF groups as ArviZ lays them out, with the settings and the summary as JSON
attributes. summary.json and fitted.csv are written beside it for people to read. The draws of a pooled fit are
quantised to 16 bits ("packed"), since a country has hundreds of them.
"""

import contextlib
import hashlib
import io
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from jaxmal._errors import InputError
from jaxmal._files import Json, PathLike, csv_text
from jaxmal.inference.results.folder import POSTERIOR_FILE, ResultsFolder, identify
from jaxmal.reader.joint import JointSeries
from jaxmal.reader.series import COMPANION_COUNTS, CaseSeries

# Version 2 added to the first, whose fits `as_saved` reads with the additions off. Version 3 has another second stage.
FORMAT_VERSION = 3
SURVEILLANCE = "surveillance"  # the `model` attribute of a fit by `jaxmal fit`
OWN_FILES = (POSTERIOR_FILE, "summary.json", "fitted.csv")

_EVIDENCE_NUMBERS = ("positive", "tested", "value", "cv", "age_from", "age_to")
_LEAST_COMPRESSED = 20_000  # bytes; smaller arrays would only grow
_LARGEST_CHUNK = 2**31  # bytes; HDF5's limit is 4 GB
_PACKED = "packed_"  # the prefix of a packed group's name
_GROUPS_OF_DRAWS = ("posterior", "prior", "log_likelihood")
_STEPS_OF_PARAMETERS = 2**16 - 1
_STEPS_OF_SERIES = 2**11 - 1


def require_free(folder: PathLike, overwrite: bool, names: Sequence[str] = OWN_FILES) -> None:
    """Refuse a folder that holds a fit, or a file of the user's among `names`. Call it before fitting, too."""
    results = ResultsFolder(folder)
    results.require_replaceable(names)
    if not overwrite and results.fit_id() is not None:
        raise InputError(f"{folder} already holds a fit. Choose another folder with --out, or add --overwrite.")


def fit_id(tree: xr.DataTree) -> str:
    """Return the identifier by which a result knows its fit."""
    return identify(tree.attrs["settings"], tree.attrs["summary"])


def write(
    tree: xr.DataTree, summary: Mapping[str, Json], fitted: pd.DataFrame, folder: PathLike, overwrite: bool
) -> Path:
    """Write a fit's three files into `folder`, in place of any fit there and of its results."""
    require_free(folder, overwrite)
    tree = tree.copy()
    tree.attrs = {**tree.attrs, "checksum": _checksum(tree)}
    contents = netcdf_bytes(tree), json.dumps(summary, indent=2) + "\n", csv_text(fitted)
    ResultsFolder(folder).save_fit(dict[str, str | bytes](zip(OWN_FILES, contents, strict=True)), fit_id(tree))
    return Path(folder)


def _checksum(tree: xr.DataTree) -> str:
    """Hash the text in the groups' attributes, of which HDF5 keeps no checksum."""
    texts = (text for node in tree.subtree for text in node.attrs.values() if isinstance(text, str))
    return hashlib.sha256(json.dumps(sorted(texts)).encode()).hexdigest()


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """Make the file in memory, since HDF5 crashes on a full disk."""
    encoding = {
        node.path: {name: _encoding(variable) for name, variable in node.to_dataset(inherit=False).variables.items()}
        for node in tree.subtree
    }
    file = io.BytesIO()
    tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)
    return file.getvalue()


def _encoding(variable: xr.Variable) -> dict[str, object]:
    """Compress a large array, and give a small one a checksum. zlib has its own, so damage to either is detected."""
    if variable.nbytes > _LEAST_COMPRESSED:
        chunks = variable.shape if variable.nbytes < _LARGEST_CHUNK else None
        return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}
    return {"fletcher32": True} if variable.size > 1 and variable.dtype.kind in "fiubM" else {}


def posterior_path(folder: PathLike) -> Path:
    """Return the netCDF file of a saved fit, given its folder or that file."""
    path = Path(folder)
    if path.suffix != ".nc" or path.is_dir():
        path /= POSTERIOR_FILE
    if not path.is_file():
        raise InputError(
            f"There is no saved fit in {folder}: {POSTERIOR_FILE} is missing. Give the folder that `jaxmal fit --out` "
            "wrote or, for a run of many places, one place's folder within it."
        )
    return path


@contextlib.contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever HDF5, xarray or JSON raises over a damaged file into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, AttributeError):
        raise InputError(f"{path} is damaged, or is not a netCDF file. Restore it, or fit again.") from None


def read(path: Path) -> xr.DataTree:
    """Load every group of a saved fit into memory, unpacked."""
    with xr.open_datatree(path, engine="h5netcdf", decode_times=xr.coders.CFDatetimeCoder(use_cftime=False)) as tree:
        version = tree.attrs.get("format_version")
        if not isinstance(version, int | np.integer) or not {"model", "settings", "summary"} <= set(tree.attrs):
            raise InputError(f"{path} was not saved by jaxmal. Give the folder that `jaxmal fit --out` wrote.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this jaxmal reads {FORMAT_VERSION}. Upgrade it."
            )
        checksum = tree.attrs.pop("checksum", None)  # earlier releases wrote none
        if checksum not in (None, _checksum(tree)):
            raise ValueError("the text has changed")
        return unpacked(tree.load())


def rows_of(series: CaseSeries | JointSeries) -> pd.DataFrame:
    """Return what was observed, in the order of the draws by period."""
    return series.rows if isinstance(series, JointSeries) else series.to_frame()[["start", "end", "cases"]]


def data_group(series: CaseSeries | JointSeries, evidence: pd.DataFrame | None) -> xr.Dataset:
    """Lay out the counts and the surveys as the `constant_data` group. Text goes into its JSON attribute `about`."""
    if isinstance(series, JointSeries):
        about_rows = json.dumps({"location": series.location, "columns": list(series.rows)})
        return xr.Dataset(
            {name: ("row", one.to_numpy()) for name, one in series.rows.items()}, attrs={"about": about_rows}
        )
    variables = {name: ("period", getattr(series, name)) for name in ("cases", "population", "completeness")}
    variables |= {name: ("period", counts) for name, counts in series.companions_by_name().items()}
    variables |= {"growth": ("later_period", series.growth)} if series.growth.size else {}
    variables["end"] = ("period", series.end.astype("datetime64[s]"))
    variables |= {f"covariate_{at}": ("period", values) for at, values in enumerate(series.covariates.values())}
    about = {"location": series.location, "covariates": list(series.covariates), "notes": series.notes}
    about |= {name: text for name in ("region", "disease") if (text := getattr(series, name))}
    if evidence is not None:
        variables["evidence_date"] = ("survey", evidence["date"].to_numpy().astype("datetime64[s]"))
        numbers = [name for name in _EVIDENCE_NUMBERS if name in evidence]
        variables |= {f"evidence_{name}": ("survey", evidence[name].to_numpy(float)) for name in numbers}
        about["evidence_kinds"] = list(evidence["kind"])
        if "test" in evidence:
            about["evidence_tests"] = list(evidence["test"])
    return xr.Dataset(variables, {"period": series.start.astype("datetime64[s]")}, {"about": json.dumps(about)})


def series_from(tree: xr.DataTree) -> CaseSeries | JointSeries:
    """Read the counts back from the group that `data_group` made."""
    data = tree["constant_data"]
    about = json.loads(data.attrs["about"])
    if "columns" in about:
        return JointSeries(about["location"], pd.DataFrame({name: data[name].to_numpy() for name in about["columns"]}))
    columns = ["end", "cases", "population", "completeness"]
    columns += [name for name in (*COMPANION_COUNTS, "growth") if name in data]
    details: dict[str, Any] = {name: data[name].to_numpy() for name in columns}
    details["covariates"] = {name: data[f"covariate_{at}"].to_numpy() for at, name in enumerate(about["covariates"])}
    details["notes"] = about["notes"]
    details["region"] = about.get("region", "")
    details["disease"] = about.get("disease")
    return CaseSeries(about["location"], data["period"].to_numpy(), **details)


def evidence_from(tree: xr.DataTree) -> pd.DataFrame | None:
    """Read the surveys back, if the fit had any."""
    data = tree["constant_data"]
    if "evidence_date" not in data:
        return None
    about = json.loads(data.attrs["about"])
    columns = {"date": data["evidence_date"].to_numpy().astype("datetime64[s]"), "kind": about["evidence_kinds"]}
    columns |= {name: data[f"evidence_{name}"].to_numpy() for name in _EVIDENCE_NUMBERS if f"evidence_{name}" in data}
    return pd.DataFrame(columns | ({"test": about["evidence_tests"]} if "evidence_tests" in about else {}))


def packed(tree: xr.DataTree) -> xr.DataTree:
    """Quantise the draws, and drop the log likelihood if it can be recomputed."""
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    # Counts that were fitted in parts, such as imported and local, have a likelihood that their total does not give.
    if np.allclose(groups["log_likelihood"]["cases"], _log_likelihood(groups, tree), atol=1e-4):
        del groups["log_likelihood"]
    for name in _GROUPS_OF_DRAWS:
        if name in groups:
            groups[_PACKED + name] = _quantised(groups.pop(name))
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=tree.attrs), **groups})


def unpacked(tree: xr.DataTree) -> xr.DataTree:
    """Undo `packed`. A tree that was never packed is returned as it is."""
    if _PACKED + "posterior" not in tree.children:
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    for name in _GROUPS_OF_DRAWS:
        if _PACKED + name in groups:
            groups[name] = _dequantised(groups.pop(_PACKED + name))
    if "log_likelihood" not in groups:
        groups["log_likelihood"] = xr.Dataset({"cases": _log_likelihood(groups, tree)})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=tree.attrs), **groups})


def _log_likelihood(groups: Mapping[str, xr.Dataset], tree: xr.DataTree) -> xr.DataArray:
    """Compute the negative binomial log likelihood of each observed count, which need not be whole."""
    posterior = groups["posterior"]
    if "noise" in posterior:
        size = posterior["noise"].to_numpy()[..., None] ** -2.0
    else:
        size = json.loads(tree.attrs["settings"])["priors"]["noise"]["value"] ** -2.0
    cases = groups["observed_data"]["cases"].to_numpy()
    count = cases[np.isfinite(cases)]
    expected = posterior["expected"].isel(period=np.isfinite(cases))
    odds = expected.to_numpy() / size
    log_binomial = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    return expected.copy(data=log_binomial + count * np.log(odds) - (count + size) * np.log1p(odds))


def _quantised(group: xr.Dataset) -> xr.Dataset:
    """Round each finite float variable to an even grid over its range, on the log scale if it is positive.

    `codes` has a row for each number of a draw. That row of `grid` has its lowest value, its step, and 1 if a log.
    """
    names = [str(name) for name, one in group.items() if one.dtype.kind == "f" and np.isfinite(one.to_numpy()).all()]
    count = group.sizes["chain"] * group.sizes["draw"]
    parts = [group[name].to_numpy().reshape(count, -1).T.astype(float) for name in names]
    steps = [_STEPS_OF_SERIES if group[name].ndim > 2 else _STEPS_OF_PARAMETERS for name in names]
    rows = np.vstack(parts)
    is_log = (rows > 0).all(axis=1)
    rows[is_log] = np.log(rows[is_log])
    low = rows.min(axis=1)
    step = np.ptp(rows, axis=1) / np.repeat(steps, [len(part) for part in parts])
    codes = np.round((rows - low[:, None]) / np.where(step > 0, step, 1)[:, None]).astype(np.uint16)
    layout = {name: [dict(group[name].sizes), str(group[name].dtype)] for name in names}
    arrays = {
        "codes": (("number", "sample"), codes),
        "grid": (("number", "part"), np.column_stack([low, step, is_log])),
    }
    return group.drop_vars(names).assign(arrays).assign_attrs(layout=json.dumps(layout))


def _dequantised(group: xr.Dataset) -> xr.Dataset:
    low, step, is_log = group["grid"].to_numpy().T
    rows = low[:, None] + step[:, None] * group["codes"].to_numpy()
    rows[is_log > 0] = np.exp(rows[is_log > 0])
    variables = {}
    for name, (sizes, dtype) in json.loads(group.attrs["layout"]).items():
        own, rows = np.split(rows, [math.prod(sizes.values()) // rows.shape[1]])
        variables[name] = (tuple(sizes), own.T.reshape(tuple(sizes.values())).astype(dtype, order="C"))
    rest = group.drop_vars(["codes", "grid"])
    return xr.Dataset(variables | dict(rest.data_vars), rest.coords)
