"""Limits far above real use, so that a wrong file is refused at once instead of filling the memory."""

from jaxmal._errors import InputError

MAX_FILE_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000
MAX_PERIODS = 20_000


def require_within(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{name} is over the limit of {limit:,} {unit}. Split it, or keep only what you need.")
