"""Running a group of members in chunks, and halving the step of each until it meets the tolerance."""

import math
import threading
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxmal._parallel import cores, thread_map
from jaxmal._types import Array
from jaxmal.ensembles.kernel import Program, Solving, chunk_function, program_of, survey_of
from jaxmal.ensembles.members import Group
from jaxmal.models.base import Model
from jaxmal.solving.delays.grid import cell_count
from jaxmal.solving.refinement import affordable, disagreement, longest_step
from jaxmal.solving.simulation import check_size
from jaxmal.solving.trajectory import Status

_FIRST_STEP = 8.0
_MOST_HALVINGS = 11
_PRECISION_CHECKS = 32
# The most members and bytes that one device runs at once. A CPU is fastest while they stay in its nearest cache,
# which arrays whose size is a power of two fill unevenly.
_CPU_SHARE, _ACCELERATOR_SHARE = (56, 2**27), (2**15, 2**30)
# A CPU runs several such rows in one call, to spread its cost, so long as enough calls remain to share among cores.
_MOST_ROWS, _FEWEST_CALLS = 8, 16


class Results:
    """The flattened result. `gap` is each member's disagreement with a run at twice its step."""

    def __init__(self, members: int, settings: Solving) -> None:
        shape = (members, len(settings.offsets) - 1)
        self.values = {name: np.zeros(shape, settings.dtype) for name in settings.variables}
        self.status = np.full(members, Status.INACCURATE, np.int8)
        self.step, self.gap = np.full(members, np.nan), np.full(members, np.nan)
        self.rounding = 0.0


class Runner:
    """Runs chunks of `chunk` members over `devices`, and tells `advance` how many members are finished."""

    def __init__(
        self, settings: Solving, devices: Sequence[jax.Device], chunk: int | None, advance: Callable[[int], None]
    ) -> None:
        self.settings, self.devices, self.chunk, self.advance = settings, devices, chunk, advance

    def run(self, group: Group, model: Model, places: np.ndarray, results: Results) -> None:
        settings, survey = self.settings, survey_of(group, model, self.settings)
        span = settings.offsets[-1]
        step = settings.step or min(_FIRST_STEP, longest_step(model, span))
        # While the step is being halved, the arrays have room for one eight times as short.
        check_size(survey.needs, span, step if settings.step else step / 8, is_given=bool(settings.step))
        first = cell_count(settings.offsets, step)
        waiting, finished = np.arange(len(places)), np.zeros(len(places), bool)
        for count in (first * 2**halvings for halvings in range(_MOST_HALVINGS + 1)):
            if count > first and not affordable(8 * count, {}):
                break
            program = program_of(group, survey, settings, first, count)
            if count > first and not affordable(8 * count, program.layouts):
                break

            def keep(
                indices: np.ndarray, values: dict[str, np.ndarray], status: np.ndarray, count: int = count
            ) -> None:
                finished[indices] = self._record(results, places[indices], values, status, span / count, count > first)
                self.advance(int(finished[indices].sum()))

            self._in_chunks(program, waiting, keep)
            good = waiting[results.status[places[waiting]] == Status.OK]
            waiting = waiting[~finished[waiting]]
            if settings.dtype != np.float64 and len(good):
                double = program_of(group, survey, settings._replace(dtype=np.float64), first, count)
                self._measure_rounding(double, good, places, results)
            if not len(waiting):
                break
        self.advance(len(waiting))

    def _record(
        self,
        results: Results,
        places: np.ndarray,
        values: dict[str, np.ndarray],
        status: np.ndarray,
        step: float,
        halved: bool,
    ) -> np.ndarray:
        """Store a chunk, and say which of its members need no shorter step."""
        if halved:
            results.gap[places] = _gap(results, places, values)
        if self.settings.step is None:
            unproven = (status == Status.OK) & ~(results.gap[places] <= self.settings.tolerance / 2)
            status = np.where(unproven, Status.INACCURATE, status)
        for name, value in values.items():
            results.values[name][places] = value[:, 1:]
        results.status[places], results.step[places] = status, step
        return (status == Status.OK) | (status == Status.BEYOND_REACH) | (self.settings.step is not None)

    def _measure_rounding(self, double: Program, good: np.ndarray, places: np.ndarray, results: Results) -> None:
        def keep(indices: np.ndarray, values: dict[str, np.ndarray], status: np.ndarray) -> None:
            results.rounding = max(results.rounding, float(_gap(results, places[indices], values).max()))

        spread = good[np.linspace(0, len(good) - 1, _PRECISION_CHECKS).astype(int)]
        self._in_chunks(double, spread, keep, _PRECISION_CHECKS)

    def _in_chunks(
        self,
        program: Program,
        members: np.ndarray,
        keep: Callable[[np.ndarray, dict[str, np.ndarray], np.ndarray], None],
        chunk: int | None = None,
    ) -> None:
        devices, on_cpu = len(self.devices), self.devices[0].platform == "cpu"
        most, budget = _CPU_SHARE if on_cpu else _ACCELERATOR_SHARE
        chunk = chunk or self.chunk
        width = math.ceil(chunk / devices) if chunk else max(1, min(most, budget // program.bytes_per_member))
        # The size follows the group and not those still waiting, or each halving would compile again.
        share = math.ceil(math.prod(program.group.sizes) / devices)
        width = min(width, share)
        rows = devices * (max(1, min(_MOST_ROWS, share // (_FEWEST_CALLS * width))) if on_cpu and not chunk else 1)
        size = rows * width
        run_chunk = chunk_function(program, self.devices)
        stopped = threading.Event()

        def work(begins: range) -> None:
            try:
                for begin in begins:
                    if stopped.is_set():
                        return
                    indices = members[begin : begin + size]
                    values, status = run_chunk(np.resize(indices, (rows, width)))
                    used = slice(len(indices))
                    keep(indices, {k: np.asarray(v)[used] for k, v in values.items()}, np.asarray(status)[used])
            except BaseException:
                stopped.set()
                raise

        begins = range(0, len(members), size)
        work(begins[:1])  # alone, so that it compiles once
        workers = min(len(begins) - 1, cores() if on_cpu and devices == 1 else 1)
        if workers:
            list(thread_map(work, [begins[1 + n :: workers] for n in range(workers)], workers=workers, stop=stopped))


def _gap(results: Results, places: np.ndarray, values: dict[str, np.ndarray]) -> Array:
    """How far `values`, which begin with the initial ones, are from those stored."""
    stored = {name: results.values[name][places] for name in values}
    return disagreement(stored, {k: v[:, 1:] for k, v in values.items()}, {k: v[:, 0] for k, v in values.items()})
