"""`FittedModel`, the forward run from a posterior draw to its expected counts, and a fit's `StoredDraws`."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmal.inference.surveillance.density import DensityPrior
from jaxmal.inference.surveillance.dynamics import Dynamics, ModelDraw, PlaceInputs
from jaxmal.inference.surveillance.imports import import_basis, import_rate
from jaxmal.inference.surveillance.reporting import ReportingModel
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import Timeline, period_edges
from jaxmal.models.base import Values
from jaxmal.reader.series import CaseSeries


class FittedModel(eqx.Module):
    """All that lies between a draw and the expected counts of one series, over its periods and any further ones."""

    dynamics: Dynamics
    place: PlaceInputs
    density_prior: DensityPrior
    reporting: ReportingModel
    edges: Float[np.ndarray, " period+1"]  # in solver steps

    @staticmethod
    def of_series(series: CaseSeries, settings: Settings, further: int = 0) -> "FittedModel":
        """In the `further` periods the covariates have their usual season."""
        timeline = Timeline.of(series, settings)
        edges = period_edges(series, further)
        blocks = timeline.blocks_until(edges[-1])
        return FittedModel(
            dynamics=Dynamics.of(settings, timeline),
            place=PlaceInputs.of(series, settings, timeline, blocks),
            density_prior=DensityPrior.of(series, settings, timeline, blocks),
            reporting=ReportingModel.of(series, settings, timeline, further),
            edges=timeline.in_steps(edges),
        )

    @property
    def blocks(self) -> int:
        return len(self.density_prior.waves)

    def at_draw(self, values: Values) -> ModelDraw:
        """Return the model at one draw's parameters, which include the `import_rate` by block if there are imports."""
        return ModelDraw.of(self.dynamics, self.place, values)


class StoredDraws(NamedTuple):
    """Every leaf has a row per draw. A part that the fit's model lacks has no columns."""

    values: dict[str, np.ndarray]  # the parameters and, with imports, `import_rate` by block
    log_density: Float[np.ndarray, "draw block"]
    coefficients: Float[np.ndarray, "draw term"]  # of the density's prior
    anomaly: Float[np.ndarray, "draw block"]
    habits: Float[np.ndarray, "draw wave"]  # the coefficients of reporting seasonality
    import_coefficients: Float[np.ndarray, "draw import_term"]

    def with_imports(self, timeline: Timeline, blocks: int, normals: Callable[[tuple], np.ndarray]) -> "StoredDraws":
        """Give `values` the import rate over `blocks`. `normals(shape)` supplies the coefficients after the fit's."""
        known = self.import_coefficients
        if not known.size:
            return self
        basis = import_basis(timeline, blocks)
        coefficients = np.hstack([known, normals((len(known), basis.shape[1] - known.shape[1]))])
        return self._replace(values=self.values | {"import_rate": np.asarray(import_rate(basis, coefficients))})
