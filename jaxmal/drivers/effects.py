"""What control and the weather do to transmission, relative to a baseline."""

from typing import Any, NamedTuple


class Effects(NamedTuple):
    """Departures from the baseline, each a number or an array over time. The defaults change nothing.

    biting: factor on the rate at which a mosquito bites humans.
    exposure: further factor on the force of infection on humans alone.
    death: factor on the death rate of mosquitoes.
    emergence: factor on the emergence of mosquitoes.
    untreated: factor on the share of new infections that go untreated.
    clearance: further rate, per day, at which infectious humans are cleared.
    """

    biting: Any = 1.0
    exposure: Any = 1.0
    death: Any = 1.0
    emergence: Any = 1.0
    untreated: Any = 1.0
    clearance: Any = 0.0

    def then(self, other: "Effects") -> "Effects":
        """Both sets of effects at once."""
        factors = (mine * theirs for mine, theirs in zip(self[:-1], other[:-1], strict=True))
        return Effects(*factors)._replace(clearance=self.clearance + other.clearance)
