"""The errors and warnings that jaxmal addresses to its users."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator
from numbers import Integral


class InputError(ValueError):
    """A file, option or parameter cannot be used. The message names it and the remedy."""


class SolverError(RuntimeError):
    """A computation could not reach a trustworthy answer. The message says what to change."""


class JaxmalWarning(UserWarning):
    """The result stands, but the reader should know something about it."""


class ConvergenceWarning(JaxmalWarning):
    """The sampler did not converge, so the fit's numbers cannot be trusted."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest one that exists."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    shown = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {shown or 'nothing'}.")


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def require_count(name: str, value: int, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
