"""The colours and conventions that the report's SVG charts share with the Matplotlib figures.

It stands apart from both, so that writing a report does not import Matplotlib.
"""

import numpy as np

INK = "#1c2733"
GREY = "#8793a0"
BLUE = "#1769aa"
ORANGE = "#c8560a"
PLAN_COLOURS = (BLUE, ORANGE, "#1b8a5a", "#8e44ad", "#b8960c", "#d1456f")

#: The quantiles of a fan chart: the median, within its 50% and 90% intervals.
FAN_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
OPACITY_50 = 0.32
OPACITY_90 = 0.18

#: How much of the past is shown before a projection, at least.
RECENT_PAST = np.timedelta64(2 * 365, "D")


def middles(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the midpoint of each period, given its first and its last day."""
    return start + (end - start + np.timedelta64(1, "D")).astype("timedelta64[h]") // 2
