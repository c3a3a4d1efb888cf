"""Dates with a time of day. A local midnight that was saved as UTC falls on the evening before."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.calendar import DAY
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables import labels, words

_HOUR, _WHOLE_DAY = 3600, 86_400
_OFFSET = re.compile(r"(?:utc|gmt|z)?(?:([+-])(0?\d|1[0-4])(?::?([0-5]\d))?)?")


class _Clock(NamedTuple):
    """Seconds since midnight, and the seconds ahead of UTC if the label says."""

    seconds: float = np.nan
    offset: float = np.nan


def _offset(zone: str) -> int | None:
    match = _OFFSET.fullmatch(zone)
    return int(f"{match[1] or '+'}{int(match[2] or 0) * _HOUR + int(match[3] or 0) * 60}") if match and zone else None


def time_zone(name: str) -> datetime.tzinfo:
    if (offset := _offset(words.fold(name))) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"Unknown --time-zone {name!r}. Write it like Africa/Nairobi, UTC+3 or UTC+05:30.") from None


def _clock(text: str) -> _Clock:
    if serial := re.fullmatch(r"[0-9]{5}(\.[0-9]+)", text):
        return _Clock(round(float(serial[1]) * _WHOLE_DAY))
    if ":" not in text or not (match := labels.CLOCK.search(words.fold(text[:100]))):
        return _Clock()
    hour = int(match["hour"]) % 12 + 12 * (match["half"] == "pm") if match["half"] else int(match["hour"])
    offset = _offset(match["zone"] or "")
    return _Clock(
        hour * _HOUR + int(match["minute"]) * 60 + int(match["second"] or 0), np.nan if offset is None else offset
    )


def local_days(where: str, texts: list[str], days: np.ndarray, zone: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """The local day of each of `texts`, whose dates as written are `days`, and what to say of it."""
    seconds, offsets = np.array([_clock(text) for text in texts]).T
    has_time = np.isfinite(seconds) & ~np.isnat(days)
    if not has_time.any():
        return days, ()
    if zone:
        stamps = days[has_time].astype(np.int64) * _WHOLE_DAY + (seconds - np.nan_to_num(offsets))[has_time]
        local, days = time_zone(zone), days.copy()
        days[has_time] = [datetime.datetime.fromtimestamp(stamp, local).date() for stamp in stamps]
        return days, (f"Times are converted to {zone}.",)
    # Midnights east of Greenwich share one evening hour, or two with summer time. A period's end may be a second less.
    before_midnight = -(np.nan_to_num(seconds) + (seconds % 60 == 59)) % _WHOLE_DAY
    usual = before_midnight[~np.isnat(days)]
    is_evening = has_time & (seconds % 900 == 0) & (before_midnight > 0) & (before_midnight <= 14 * _HOUR)
    is_utc = bool(np.all(offsets[has_time] == 0))
    if np.ptp(usual) > _HOUR or np.any(usual % 900) or not is_evening.any():
        varies = is_utc and np.ptp(usual) > _HOUR
        return days, ("Days are those of UTC (--time-zone gives local ones).",) * bool(varies)
    at = int(is_evening.argmax())
    east = "UTC+{:02}:{:02}".format(*divmod(int(before_midnight[at]) // 60, 60))
    evenings = days[is_evening]
    if np.all(evenings.astype("datetime64[M]") == evenings):
        return days, ()
    if is_utc and before_midnight[at] < 12 * _HOUR:
        return days + is_evening * DAY, (f"{texts[at]} is taken as midnight in {east} (--time-zone changes that).",)
    if np.all((evenings + DAY).astype("datetime64[M]") == evenings + DAY):
        raise Refusal(
            f"{where}: {texts[at]!r} could end its month, or start the next in a time zone further east. Say which "
            "zone the counts are from with --time-zone; UTC keeps times that have no zone as they are.",
            [{"time_zone": east}, {"time_zone": "UTC"}],
        )
    is_late = before_midnight[at] < 12 * _HOUR
    return days, (f"If {texts[at]} is a local midnight saved as UTC, use --time-zone {east}.",) * bool(is_late)
