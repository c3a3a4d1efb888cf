"""The `jaxmal` command. Each subcommand imports JAX only once it runs, so that help and `read` start at once."""

import atexit
import contextlib
import gc
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer

from jaxmal import __version__
from jaxmal._errors import InputError, JaxmalWarning, SolverError
from jaxmal._files import protecting_inputs
from jaxmal._runtime import enable_compilation_cache, take_gpu_memory_as_needed
from jaxmal.cli.files import example_command, read_command
from jaxmal.cli.fit import compare_command, fit_command
from jaxmal.cli.forecast import backtest_command, forecast_command
from jaxmal.cli.models import analyse_command, models_command, sensitivity_command, simulate_command
from jaxmal.cli.options import with_device_option
from jaxmal.cli.plans import optimise_command, scenarios_command

# Between garbage collections. Imports and tracing make many lasting objects, which Python's 700 search for a second.
_YOUNG_OBJECTS = 100_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("fit")(with_device_option(fit_command))
app.command("read")(read_command)
app.command("example")(example_command)
app.command("forecast")(with_device_option(forecast_command))
app.command("backtest")(with_device_option(backtest_command))
app.command("compare")(with_device_option(compare_command))
app.command("scenarios")(with_device_option(scenarios_command))
app.command("optimise")(with_device_option(optimise_command))
app.command("models")(models_command)
app.command("simulate")(with_device_option(simulate_command))
app.command("analyse")(with_device_option(analyse_command))
app.command("sensitivity")(with_device_option(sensitivity_command))


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False) -> None:
    """Malaria transmission models with latencies. Start with: jaxmal fit cases.csv"""
    if version:
        typer.echo(f"jaxmal {__version__}")
        raise typer.Exit()


def configure_jax() -> None:
    """The process is ours, so it may have global settings, such as compilations kept between runs."""
    enable_compilation_cache()
    take_gpu_memory_as_needed()
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # the collections at exit would take another second


@contextlib.contextmanager
def _showing_warnings() -> Iterator[None]:
    """Print jaxmal's warnings when the block ends. Those of other libraries mean nothing to the command's user."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        finally:
            for warning in caught:
                if issubclass(warning.category, JaxmalWarning):
                    typer.echo(f"Warning: {warning.message}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input exits with 2 and a computation that failed with 1, neither with a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console's encoding may lack the letters of a place's name
            stream.reconfigure(errors="backslashreplace")
    try:
        configure_jax()
        with _showing_warnings(), protecting_inputs():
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
