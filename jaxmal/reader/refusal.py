"""The reader's size limits, and its error class, which carries options that would make a file readable."""

import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.series import CaseSeries

# Arguments of `read_cases`. A repeatable one is a list, and `where` a list of COLUMN=VALUE.
Remedy = Mapping[str, str | bool | Sequence[str]]
_MOST_COMMANDS = 4
_MOST_TRIES = 16
_BYTES_TO_TRY = 20_000_000

# The limits are far above real use. They refuse a wrong file before it fills the memory.
MAX_FILE_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000
MAX_PERIODS = 20_000


class Refusal(InputError):
    """A file cannot be read as asked. Each of `remedies` holds options that may fix that if they are added."""

    def __init__(self, message: str, remedies: Iterable[Remedy] = ()) -> None:
        super().__init__(message)
        self.remedies = tuple(remedies)


def as_flags(options: Remedy) -> str:
    typed = []
    for name, given in options.items():
        flag = "--covariate" if name == "covariates" else f"--{name.replace('_', '-')}"
        if isinstance(given, bool):
            typed.append(flag)
        else:
            typed += [f"{flag} {shlex.quote(value)}" for value in ([given] if isinstance(given, str) else given)]
    return " ".join(typed)


def suggested_commands(
    files: list[Path], options: Remedy, refusal: Refusal, read: Callable[[list[Path], Remedy], list[CaseSeries]]
) -> str:
    """Return commands that read the files despite a refusal, as lines to append to its message.

    Each command is tried first, and takes on the remedies of any further refusal. Files too large to read repeatedly
    are not tried.
    """
    options = {name: given for name, given in options.items() if name != "explain"}
    waiting = [_with(options, remedy) for remedy in refusal.remedies]
    seen: list[Remedy] = [options]
    lines: list[str] = []
    size = sum(path.expanduser().stat().st_size for path in files if path.expanduser().is_file())
    tries = min(_MOST_TRIES, _BYTES_TO_TRY // max(size, 1))
    while waiting and len(lines) < _MOST_COMMANDS and (not tries or len(seen) <= tries):
        if (tried := waiting.pop(0)) in seen:
            continue
        seen.append(tried)
        try:
            result = _outcome(read(files, tried)) if tries else ""
            lines.append(f"\n  jaxmal read {shlex.join(map(str, files))} {as_flags(tried)}{result}")
        except InputError as error:
            further = [_with(tried, remedy) for remedy in error.remedies] if isinstance(error, Refusal) else []
            waiting = further[:2] + waiting
    return "\nWays to read it as it is (fit and backtest take the same flags):" * bool(lines) + "".join(lines)


def _with(options: Remedy, remedy: Remedy) -> Remedy:
    merged = {**options, **remedy}
    for name in ("where", "sum_over", "leave_out", "missing"):
        before, added = options.get(name), remedy.get(name)
        if isinstance(before, list) and isinstance(added, list):
            merged[name] = list(dict.fromkeys(before + added))
    return merged


def _outcome(found: list[CaseSeries]) -> str:
    cases = sum(np.nansum(one.cases) for one in found)
    first = min(one.start[0] for one in found)
    blanks = sum(np.isnan(one.cases).sum() for one in found)
    places = f" in {len(found):,} places" if len(found) > 1 else ""
    unobserved = f", {blanks:,} unobserved" if blanks else ""
    return f"  # {cases:,.0f} cases{places}, {found[0].frequency} from {first}{unobserved}"


def require_within(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(f"{name} is over the limit of {limit:,} {unit}. Split it, or keep only what you need.")
