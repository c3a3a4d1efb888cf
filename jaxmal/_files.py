"""Decoding text, reading settings files, and writing files atomically."""

import codecs
import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
import tomllib
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import charset_normalizer

from jaxmal._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

#: Plain data, as JSON or TOML holds it.
Json: TypeAlias = bool | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
PathLike = str | os.PathLike[str]

_MARKED_ENCODINGS = ["utf_16", "utf_32"]  # charset-normalizer tries these only after their byte order mark
_DEFAULT_ENCODINGS = ["utf_8", "cp1252"]
# Western accents come singly or in pairs. Other scripts give longer runs, and damaged UTF-8 gives "Ã©" and the like.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]")
MAX_SETTINGS_BYTES = 10_000_000
MAX_NESTING = 100  # of tables and lists; far deeper, whatever walks them would exhaust the stack
_TYPOGRAPHIC = str.maketrans({"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\u00a0": " ", "\u2212": "-"})
_INPUTS: ContextVar[list[Path]] = ContextVar("inputs")


class Text(NamedTuple):
    content: str
    encoding: str  # Python's name for it, such as "utf_8" or "cp1252"


class EncodingError(InputError):
    """A file's bytes are not valid in the stated encoding, or in any of the default ones."""


def read_text(raw: bytes, origin: PathLike, encoding: str | None = None) -> Text:
    """Decode the bytes of the file `origin`, dropping any byte order mark.

    A UTF-16 or UTF-32 mark decides. Otherwise the text is in the stated `encoding`, or by default is UTF-8 if it is
    valid as that, and Windows-1252 if not. Nearly all bytes are valid Windows-1252, so a result that is plainly garbled
    is refused.
    """
    candidates = [codecs.lookup(encoding).name.removesuffix("-sig")] if encoding else _DEFAULT_ENCODINGS
    # chunk_size=0 turns off the scoring of samples, which suits prose. With it, a valid UTF-8 table that has a symbol
    # or a short Cyrillic name in each row can lose to Windows-1252, whatever the threshold.
    found = charset_normalizer.from_bytes(
        raw, steps=1, chunk_size=0, cp_isolation=[*_MARKED_ENCODINGS, *candidates], preemptive_behaviour=False
    ).best()
    if found is None or (found.encoding == "cp1252" and not encoding and _GARBLED.search(str(found))):
        expected = encoding.upper() if encoding else "UTF-8, UTF-16 or Windows-1252"
        raise EncodingError(f"{origin}: the text is not {expected}. Save the file again as UTF-8.")
    return Text(str(found), found.encoding)


def read_limited(path: Path, max_bytes: int, *, if_large: str, if_unreadable: str) -> bytes:
    """Read a file of at most `max_bytes`. The two remedies end the messages that refuse it."""
    try:
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path} is over {max_bytes // 10**6} MB. {if_large}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {if_unreadable}") from None


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    """Build a JSON object, which would otherwise keep only the last value of a repeated key."""
    found = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r:.60} is given twice. Keep one, or give several measures as a list")
        found[key] = value
    return found


def read_settings(path: PathLike) -> dict[str, Any]:
    """Read a TOML or JSON file as a dictionary."""
    note_inputs(path := Path(path))
    raw = read_limited(path, MAX_SETTINGS_BYTES, if_large="Is it the right file?", if_unreadable="Check the path.")
    text = read_text(raw, path).content.replace("\r\n", "\n").replace("\r", "\n")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        hint = ""
        if text != text.translate(_TYPOGRAPHIC):
            hint = " It has curly quotes, minus signs or no-break spaces: retype them in a plain text editor."
        elif "\0" in text:
            hint = " Save it as UTF-8."
        raise InputError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}.{hint}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold named settings, not a {type(content).__name__}.")
    require_shallow(content, path)
    return content


def too_deep(origin: PathLike) -> InputError:
    """Return the error for settings that nest beyond MAX_NESTING."""
    return InputError(f"{origin} nests tables and lists over {MAX_NESTING} deep, which is the limit. Flatten them.")


def require_shallow(content: Json, origin: PathLike) -> None:
    """Refuse settings that nest beyond MAX_NESTING, as any that contain themselves do."""
    level = [content]
    for _ in range(MAX_NESTING + 1):
        nests = {id(value): value for value in level if isinstance(value, Mapping | list | tuple)}
        if not nests:
            return
        level = [part for nest in nests.values() for part in (nest.values() if isinstance(nest, Mapping) else nest)]
    raise too_deep(origin)


def require_writable(folder: Path, option: str) -> None:
    """Raise InputError if `folder` cannot be written, so that no work is done in vain."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, and results need a folder. Choose another with {option}.")
    try:
        tempfile.TemporaryDirectory(dir=nearest).cleanup()
    except OSError as error:
        raise InputError(f"Cannot write in {nearest}: {error.strerror}. Choose another with {option}.") from None


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this block, which is one command, no file given to `note_inputs` is replaced or removed."""
    token = _INPUTS.set([])
    try:
        yield
    finally:
        _INPUTS.reset(token)


def note_inputs(*paths: PathLike | None) -> None:
    """Note the files that the command reads. Anything that names no file is passed over."""
    named = (os.path.expanduser(path) for path in paths if path)
    _INPUTS.get([]).extend(map(Path, filter(os.path.isfile, named)))


def is_input(path: Path) -> bool:
    return path.exists() and any(one.exists() and path.samefile(one) for one in _INPUTS.get([]))


def require_not_input(path: Path) -> None:
    if is_input(path):
        raise InputError(f"The results would overwrite {path}, which is an input. Copy it to another name or folder.")


def without_paths(text: str, sources: Sequence[object]) -> str:
    """Shorten each of `sources` that is a path to its name, for text that goes into results."""
    paths = [Path(one).expanduser() for one in sources if isinstance(one, str | os.PathLike)]
    for path in sorted(filter(os.path.isfile, paths), key=lambda path: -len(str(path))):
        text = text.replace(str(path), path.name)
    return text


def file_digest(path: PathLike) -> str | None:
    """Return a file's SHA-256, or None if there is no such file."""
    if not Path(path).is_file():
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def encoded(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def write_files(files: Mapping[Path, str | bytes | None]) -> None:
    """Write the files, text as UTF-8, and remove those whose content is None: all of them, or none."""
    tag = uuid.uuid4().hex[:8]
    new, old = ({path: path.with_name(f".{path.name}.{tag}.{age}") for path in files} for age in ("new", "old"))
    done: list[Path] = []
    try:
        for path, content in files.items():
            require_not_input(path)
            path.parent.mkdir(parents=True, exist_ok=True)
            if content is not None:
                new[path].write_bytes(encoded(content))
            if path.exists():
                try:
                    os.link(path, old[path])
                except OSError:  # as on a memory stick
                    shutil.copyfile(path, old[path])
        for path, content in files.items():
            if content is None:
                path.unlink(missing_ok=True)
            else:
                new[path].replace(path)
            done.append(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Nothing was changed. Check that the disk is not full, "
            "and that no other program has the file open."
        ) from None
    finally:
        for path in done if len(done) < len(files) else ():
            if old[path].exists():
                old[path].replace(path)
            else:
                path.unlink(missing_ok=True)
        for scratch in (*new.values(), *old.values()):
            with contextlib.suppress(OSError):
                scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write `text` as UTF-8, atomically."""
    write_files({Path(path): text})


def csv_text(table: "pd.DataFrame") -> str:
    """Return `table` as CSV without its index, with formulas in headers and text cells escaped."""

    def safe(cell: object) -> object:
        return spreadsheet_safe(cell) if isinstance(cell, str) else cell

    cells = table.apply(lambda column: column.map(safe) if column.dtype.kind == "O" else column).rename(columns=safe)
    return cells.to_csv(index=False, float_format="%.15g", lineterminator="\n")


def write_csv(path: PathLike, table: "pd.DataFrame") -> None:
    write_text(path, csv_text(table))


def spreadsheet_safe(text: str) -> str:
    """Escape `text` so that no spreadsheet runs it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def unescaped(cell: str) -> str:
    """Undo `spreadsheet_safe`."""
    return cell[1:] if cell.startswith("'") and spreadsheet_safe(cell[1:]) == cell else cell


def folder_of(path: Path) -> Path:
    """Return a saved fit's folder, given either that folder or the file in it."""
    return path if path.is_dir() else path.parent
