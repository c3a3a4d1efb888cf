"""Many places fitted in one run, on this machine or on a Dask cluster."""

from jaxmal.places.fitting import fit_places

__all__ = ["fit_places"]
