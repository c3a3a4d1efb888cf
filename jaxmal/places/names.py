"""Folder names for places that are safe and distinct on every common file system."""

import collections
import hashlib
import re
import unicodedata
from collections.abc import Iterable

_MOST_BYTES = 80
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")  # names that Windows keeps for itself


def _readable(location: str) -> str:
    """Letters of any script and digits, in lower case, joined by hyphens."""
    text = unicodedata.normalize("NFKD", location).casefold()
    text = unicodedata.normalize("NFC", re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", text))
    words = "".join(c if unicodedata.category(c)[0] in "LNM" else " " for c in text).split()
    return "-".join(words).encode()[:_MOST_BYTES].decode(errors="ignore").strip("-")


def folder_names(locations: Iterable[str]) -> dict[str, str]:
    """A folder for each location, whatever their order. Where two would share one, each gets a code of its own."""
    names = {location: _readable(location) for location in locations}
    uses = collections.Counter(names.values())
    for location, name in names.items():
        if uses[name] > 1 or not name or _DEVICES.fullmatch(name):
            code = hashlib.sha256(location.encode(errors="backslashreplace")).hexdigest()[:10]
            names[location] = f"{name or 'place'}_{code}"
    return names
