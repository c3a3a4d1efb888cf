"""Saved fits. All of one is in posterior.nc: netCDF groups as ArviZ lays them out, and JSON in attributes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal._errors import InputError
from jaxmal._files import PathLike, replacing, require_writable
from jaxmal.inference.results import compact
from jaxmal.inference.results.netcdf import read_netcdf, write_netcdf
from jaxmal.surveillance.series import COMPANION_COUNTS, CaseSeries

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
        stored = compact.packed(tree) if json.loads(tree.attrs["settings"]).get("shared") else tree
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
        return compact.unpacked(tree)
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
