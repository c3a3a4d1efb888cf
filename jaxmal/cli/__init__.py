"""The `jaxmal` command. Each subcommand imports JAX only once it runs, so that help and `read` start at once."""

import atexit
import contextlib
import gc
import importlib.metadata
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, TextIO

import typer

from jaxmal._cache import keep_compilations
from jaxmal._errors import InputError, JaxmalWarning, SolverError
from jaxmal._runtime import prefer_fused_loops
from jaxmal._version import __version__

_COMMANDS = (
    *("fit", "read", "example", "forecast", "backtest", "compare", "scenarios", "optimise"),
    *("models", "simulate", "analyse", "sensitivity"),
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _name in _COMMANDS:
    app.command(_name)(importlib.import_module(f"jaxmal.cli.{_name}").command)


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False) -> None:
    """Malaria transmission models with latencies. Start with: jaxmal fit cases.csv"""
    if version:
        typer.echo(f"jaxmal {__version__}")
        raise typer.Exit()


def _configure_jax() -> None:
    """The process is ours, so it may have global settings: fused loops, and compilations kept between runs."""
    prefer_fused_loops()
    keep_compilations()


def _hide_dask() -> None:
    """Up to 2026.9, xarray imports all of an installed Dask only to find that no array is Dask's."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError, ValueError):
        # Later ones leave it alone, and would take this entry for a Dask that has been imported.
        if tuple(map(int, importlib.metadata.version("xarray").split(".")[:2])) <= (2026, 9):
            sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def _hastened(words: Sequence[str]) -> contextlib.AbstractContextManager[None]:
    """Savings for a process that ends with the command of these `words`."""
    # Imports make objects that last, which the collector would search again and again, and once more on the way out.
    atexit.register(gc.freeze)
    if not any(word.startswith("--scheduler") for word in words):
        _hide_dask()
    if len(words) < 2 or words[0] != "fit" or "--help" in words:
        return contextlib.nullcontext()
    gc.disable()  # until there are many places
    from jaxmal._preloading import loading_ahead

    method = "fast" if {"fast", "--method=fast"} & set(words) else "nuts"
    return loading_ahead(method + " update" * any(word.startswith("--from") for word in words))


def _show_warning(
    message: Warning | str, category: type[Warning], *_: str | int | TextIO | None, **__: str | int | TextIO | None
) -> None:
    if issubclass(category, JaxmalWarning):
        typer.echo(f"Warning: {message}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input exits with 2 and a computation that failed with 1, neither with a traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _configure_jax()
            with _hastened(sys.argv[1:]) if arguments is None else contextlib.nullcontext():
                app(args=arguments, prog_name="jaxmal")
    except (InputError, SolverError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        typer.echo(f"Error: {error.filename or 'a file'}: {error.strerror or error}. Check the path.", err=True)
        sys.exit(2)
    except MemoryError:
        typer.echo("Error: This needs more memory than is free. Ask for fewer times, draws or places.", err=True)
        sys.exit(1)
