"""A tree as compressed netCDF, written and read in a third of the time that xarray takes alone.

Most of that time goes on bookkeeping for each variable. So arrays pass straight through HDF5, which netCDF is stored
in. xarray still writes the groups and their dimensions, and encodes and decodes whatever needs it.
"""

import zlib
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxmal._runtime import threads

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
    with ThreadPoolExecutor(threads()) as pool:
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
