"""Where the fits run: on this machine's threads, or on a Dask cluster. Neither kind of worker touches a disk."""

import contextlib
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from threadpoolctl import threadpool_limits

from jaxmal._errors import InputError, SolverError
from jaxmal._parallel import thread_map
from jaxmal.inference.fitting import fit_series
from jaxmal.inference.results.result import Fit, load_fit
from jaxmal.inference.surveillance.settings import Settings, has_imports
from jaxmal.places import cluster
from jaxmal.reader.series import CaseSeries
from jaxmal.report.page import report_text

if TYPE_CHECKING:
    from distributed import Client


class Job(NamedTuple):
    series: CaseSeries
    settings: Settings
    periods: int
    earlier: Fit | Path | None = None

    def opened(self) -> "Job":
        """With the earlier fit read from its folder, which a worker cannot do."""
        return self._replace(earlier=load_fit(self.earlier)) if isinstance(self.earlier, Path) else self


class Outcome(NamedTuple):
    fit: Fit | None
    text: str  # the report or, without a fit, why there is none


Outcomes = Generator[tuple[str, Outcome], None, None]


def fit_place(job: Job) -> Outcome:
    assert not isinstance(job.earlier, Path)
    try:
        fit = fit_series(job.series, job.settings, periods=job.periods, earlier=job.earlier)
        return Outcome(fit, report_text(fit, simulates=has_imports(job.settings, job.series)))
    except (InputError, SolverError) as error:
        return Outcome(None, str(error))
    except Exception as error:  # whatever goes wrong in one place must stop no other
        return Outcome(None, f"The fit failed unexpectedly ({type(error).__name__}: {error}).")


@contextlib.contextmanager
def workers(scheduler: str | None) -> Iterator[Callable[[Mapping[str, Job]], Outcomes]]:
    """Yield a function that gives each job's name and outcome as it finishes."""
    # A fit limits these threads too, but fits that overlap would undo each other's limit, and rounding would vary.
    with threadpool_limits(1, "blas"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit of .* did not converge")  # the run says so once, at its end
        if scheduler is None:
            yield _on_threads
        else:
            with cluster.connected(scheduler) as client:
                yield lambda jobs: _on_cluster(client, jobs)


def _on_threads(jobs: Mapping[str, Job]) -> Outcomes:
    waiting = ((name, job.opened()) for name, job in jobs.items())
    return thread_map(lambda named: (named[0], fit_place(named[1])), waiting, ordered=False)


def _fit_on_worker(job: Job) -> Outcome:
    threadpool_limits(1, "blas")  # for good, since the worker's other threads may be fitting too
    return fit_place(job)


def _on_cluster(client: "Client", jobs: Mapping[str, Job]) -> Outcomes:
    for name, outcome in cluster.results(client, _fit_on_worker, {name: job.opened() for name, job in jobs.items()}):
        yield name, outcome or Outcome(None, "Every worker that took this place died. Give the workers more memory.")
