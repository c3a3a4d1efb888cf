"""What MLproject runs. It imports nothing of jaxmal until it knows that this Python has it."""

import argparse
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

_FILES = {
    "train": ("train_data", "model", "model_config"),
    "predict": ("model", "historic_data", "future_data", "out_file"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit code: 2 for bad input, with no traceback."""
    parser = argparse.ArgumentParser(prog="python -m jaxmal_chap")
    entry_points = parser.add_subparsers(dest="entry_point", required=True)
    for name, files in _FILES.items():
        entry_point = entry_points.add_parser(name)
        for file in files:
            entry_point.add_argument(file, type=Path)
    given = vars(parser.parse_args(arguments))

    for module, package in (("jaxmal", "jaxmal"), ("yaml", "PyYAML")):
        if importlib.util.find_spec(module) is None:
            return _refuse(
                f"{sys.executable} lacks {package}. Run `python -m pip install '.[chap]'` in jaxmal's checkout, "
                "and start Chap with that environment active."
            )

    from jaxmal._errors import InputError
    from jaxmal.cli import configure_jax

    configure_jax()  # before JAX is imported, so that one prediction's compilations serve the next

    from . import commands

    try:
        getattr(commands, given.pop("entry_point"))(**given)
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:
        return _refuse(f"{error.filename or 'a file'}: {error.strerror or error}. Check the path.")
    return 0


def _refuse(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
