"""What a pooled fit takes from the other places of its run. It is saved with the fit, which so opens alone."""

import numpy as np
import pydantic

from jaxmal.posterior.options import Strict

Numbers = tuple[pydantic.FiniteFloat, ...]


class Extrapolation(Strict):
    """The statistical model's view of each period after a series: of log cases per person, outliers aside."""

    mean: Numbers
    sd: Numbers
    shares: Numbers  # of ordinary, odd and far-out periods, and of slips


class Shared(Strict):
    """The season and the shocks are parts of log mosquito density, which the place's own add to."""

    places: int  # in the run
    season: Numbers = ()  # a weight for each of the harmonics
    shocks: Numbers = ()  # by block of this place's fit
    shock_sd: float = pydantic.Field(default=0.0, ge=0)  # of a further month's common shock
    shock_ar: float = pydantic.Field(default=0.0, ge=0, lt=1)
    extrapolation: Extrapolation | None = None

    def unknown_shock(self, block: int) -> float:
        """Its standard deviation. The others have already told that of a month for which this place is late."""
        return self.shock_sd if block >= len(self.shocks) else 0.0

    def shocks_over(self, blocks: int) -> np.ndarray:
        """Those that are known, and then what is left of the last."""
        known = np.array(self.shocks or (0.0,))
        return np.append(known, known[-1] * self.shock_ar ** np.arange(1, blocks - len(known) + 1))[:blocks]
