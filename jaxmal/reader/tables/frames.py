"""Tables saved by R, Stata, SPSS and data-frame libraries, known by their first bytes."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader.tables import limits

Frames = dict[str, pd.DataFrame]
Attributes = Mapping[str, Any]


def read_frames(name: str, raw: bytes) -> Frames | None:
    """The tables in a file by name, or under "" its only one. None if it has none of these formats."""
    for signature, (kind, read) in _FORMATS.items():
        if re.match(signature, raw):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return read(name, raw)
            except ImportError as error:
                package = str(error.name).partition(".")[0]
                raise InputError(
                    f"{name} is {kind}, which needs the package {package}. Run pip install {package}, or in the "
                    "checkout of jaxmal, pip install '.[formats]'."
                ) from None
            except InputError:
                raise
            except Exception as error:  # Each library has errors of its own for a damaged file, and lets others out.
                raise InputError(f"{name} cannot be opened as {kind} ({error}). Save it again, or as CSV.") from None
    return None


def _parquet(name: str, raw: bytes) -> Frames:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    limits.require_within(name, file.metadata.num_rows, limits.MAX_ROWS, "rows")
    limits.require_within(name, file.metadata.num_rows * file.metadata.num_columns, limits.MAX_CELLS, "cells")
    return {"": file.read().to_pandas()}


def _feather(name: str, raw: bytes) -> Frames:
    import pyarrow.feather

    return {"": pyarrow.feather.read_feather(io.BytesIO(raw))}


def _stata(name: str, raw: bytes) -> Frames:
    return {"": pd.read_stata(io.BytesIO(raw))}


def _spss(name: str, raw: bytes) -> Frames:
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.sav")
        path.write_bytes(raw)
        return {"": pyreadstat.read_sav(str(path), apply_value_formats=True, formats_as_category=False)[0]}


def _r(name: str, raw: bytes) -> Frames:
    import rdata

    classes: dict[Any, Any] = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
    parsed, kinds = rdata.parser.parse_data(raw), rdata.parser.RObjectType
    # A saved workspace is a chain of objects, some of which, such as functions, cannot be converted and are not needed.
    link = parsed.object
    while link.info.type == kinds.LIST:
        if link.value[0].info.type not in (kinds.VEC, kinds.REAL, kinds.INT):
            link.value = (rdata.conversion.convert_python_to_r_object(None), link.value[1])
        link = link.value[1]
    saved = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(key): one for key, one in objects.items() if isinstance(one, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name} holds no data frame. In R, convert the counts with as.data.frame and save that.")
    # R numbers the rows of every data frame, and may store those numbers as names.
    return {key: one.reset_index(drop=all(str(row).isdigit() for row in one.index)) for key, one in frames.items()}


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _r_days(values: np.ndarray, _: Attributes) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(values), unit="D")


def _r_times(values: np.ndarray, attributes: Attributes) -> pd.DatetimeIndex:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_floats(values), unit="s", utc=True).tz_convert(zone)


def _r_labelled(values: np.ndarray, attributes: Attributes) -> pd.Series:
    labels = attributes.get("labels")
    names = {} if labels is None else dict(zip(labels.values, labels.coords[labels.dims[0]].values, strict=True))
    return pd.Series(values).map(lambda value: names.get(value, value)).array


def _r_long_integers(values: np.ndarray, _: Attributes) -> np.ndarray:
    whole = np.asarray(values, dtype=float).view(np.int64)
    return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)


def _r_series(values: np.ndarray, attributes: Attributes) -> pd.DataFrame:
    first, last, _ = attributes["tsp"]
    return pd.DataFrame({"time": np.linspace(first, last, len(values)).round(4), "cases": _floats(values)})


# R stores these as bare numbers, which would pass for counts or for a spreadsheet's dates.
_R_CLASSES: dict[str, Callable[[np.ndarray, Attributes], object]] = {
    **dict.fromkeys(("Date", "yearweek", "yearmonth", "yearquarter"), _r_days),
    "POSIXct": _r_times,
    "haven_labelled": _r_labelled,
    "integer64": _r_long_integers,
    "ts": _r_series,
}
_FORMATS: dict[bytes, tuple[str, Callable[[str, bytes], Frames]]] = {
    rb"PAR1": ("a Parquet file", _parquet),
    rb"ARROW1": ("a Feather file", _feather),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("a Stata file", _stata),
    rb"\$FL[23]": ("an SPSS file", _spss),
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n[0-9]{6}": ("an R file", _r),
}
