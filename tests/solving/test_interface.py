import diffrax
import jax
import numpy as np
import pytest
from solving.toys import CASES, MALARIA, SEEDED, Feedback, Pipe, error, feedback_solution, states_of

from jaxmal._errors import InputError, SolverError
from jaxmal.drivers.coefficients import Periodic
from jaxmal.latencies.base import Mixture
from jaxmal.latencies.bounded import Fixed
from jaxmal.latencies.gamma import Erlang, Exponential, Gamma
from jaxmal.models.base import Model
from jaxmal.models.model_file import load_model
from jaxmal.solving.simulation import diffrax_arguments, simulate
from jaxmal.solving.trajectory import Status

pytestmark = pytest.mark.usefixtures("unoptimised")

TIMES = np.array([0.0, 1, 5, 11, 20, 33.3, 47, 60])
ONE = {"y": 1.0}


def test_the_program_is_as_long_for_ten_years_as_for_one():
    def lines(years):
        def solve(a):
            return simulate(MALARIA.replace(a=a), SEEDED, np.arange(365 * years + 1), step=1.0, throw=False)["I1"]

        return jax.jit(solve).lower(0.3).as_text().count("\n")

    assert lines(1) == lines(10)


def test_new_values_are_not_compiled_again(caplog):
    simulate(Feedback(0.05, Fixed(10.0)), ONE, TIMES)
    with jax.log_compiles():
        simulate(Feedback(0.02, Fixed(31.7)), {"y": 3.0}, 2 * TIMES)
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text


def test_a_plain_run_has_no_callback_to_keep_it_out_of_the_disk_cache(monkeypatch):
    for check in ("is_traced", "is_tracing"):
        monkeypatch.setattr(f"jaxmal.solving.integration.{check}", lambda *trees: False)
    program = str(jax.make_jaxpr(lambda: simulate(Feedback(0.05, Fixed(10.0)), ONE, TIMES, step=1, throw=False))())
    assert "diffeqsolve" in program and "callback" not in program


def test_a_function_gives_what_it_gives_now():
    rates = np.array([0.0, 0.05])

    def decay(t):
        return jax.numpy.interp(t, np.array([-1.0, 0.0]), rates)

    def emerged():
        return simulate(Pipe(Fixed(5.0), decay), {"emerged": 0.0}, [20], step=1.0)["emerged"][0]

    before = emerged()
    rates = np.array([0.0, 0.15])
    assert emerged() / before == pytest.approx(np.exp(-0.5), rel=1e-4)


def test_results_are_double_where_jax_is_single():
    with jax.enable_x64(False):
        frame = simulate(Feedback(0.05, Fixed(10.0)), ONE, TIMES).to_frame()
    assert list(frame) == ["time", "y"] and frame.y.dtype == np.float64
    np.testing.assert_allclose(frame.y, feedback_solution(0.05, 10.0, TIMES, "empty")[0], atol=1e-9)


def test_a_latency_beyond_its_reach_is_an_error_or_a_status():
    model = Feedback(0.05, Fixed(40.0, reach=30))
    with pytest.raises(SolverError, match="longer reach"):
        simulate(model, ONE, TIMES)
    run = simulate(model, ONE, TIMES, throw=False)
    assert run.status == Status.BEYOND_REACH and not run.ok and np.isnan(run["y"]).all()


def test_a_solution_that_blows_up_is_an_error():
    class Explosive(Model):
        states = ("y",)

        def field(self, t, y, outflow):
            return {"y": y["y"] ** 2}

    with pytest.raises(SolverError, match="infinite"):
        simulate(Explosive(), ONE, [2.0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": {"Y": 1.0}}, "Did you mean 'y'"),
        ({"initial": {}}, "no value for y"),
        ({"initial": {"y": float("nan")}}, "initial y must be a finite number"),
        ({"times": [3, 2]}, "increasing order"),
        ({"times": []}, "times must be"),
        ({"times": [-5, 2]}, "Give start"),
        ({"history": "constnat"}, "Did you mean 'constant'"),
        ({"history": lambda t: {"x": 1.0}}, "history: Unknown state .x.. Choose from: y"),
        ({"step": 0}, "step must be above 0"),
        ({"step": 1e-12}, "Lengthen it"),
        ({"tolerance": "tight"}, "tolerance must be a finite number"),
        ({"solver": diffrax.Kvaerno5()}, "'wait' needs the history grid, which Kvaerno5 lacks. Leave out solver"),
        ({"solver": "Kvaerno5"}, "solver must be a diffrax solver"),
        ({"solver": diffrax.Euler()}, "that estimates its error"),
        ({"model": "xiao_zou"}, "must be a Model"),
    ],
)
def test_bad_input_names_the_remedy(change, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"model": Feedback(0.05, Fixed(10.0)), "initial": ONE, "times": TIMES} | change)


def test_diffrax_stepping_the_history_grid_equals_simulate():
    given = Feedback(0.05, Fixed(10.3)), ONE, TIMES
    solution = diffrax.diffeqsolve(**diffrax_arguments(*given, step=2.0))
    assert error(simulate(*given, step=2.0), solution.ys) < 1e-12


def test_chains_suit_a_stock_diffrax_solver():
    given = load_model(CASES["xz_erlang_above"])
    solution = diffrax.diffeqsolve(**diffrax_arguments(given.model, given.initial, given.times))
    assert error(solution.ys, states_of(CASES["xz_erlang_above"])) < 1e-6
    with pytest.raises(InputError, match="Give a step"):
        diffrax_arguments(MALARIA.replace(kernel1=Erlang(3, 0.2)), SEEDED, TIMES)


@pytest.mark.parametrize(
    ("model", "times"),
    [
        (Pipe(Mixture([Fixed(0.4), Erlang(2, 0.3), Gamma(2.5, 0.3)], [0.2, 0.3, 0.5])), np.arange(0.0, 41, 4)),
        (Pipe(Fixed(7.3), Periodic(0.05, sin=0.02), Periodic(1.0, cos=0.5, period=30.0)), TIMES),
    ],
    ids=["whole cells", "substeps and a clock"],
)
def test_the_scan_of_a_traced_call_equals_diffeqsolve(model, times):
    def solve():
        return simulate(model, {"emerged": 0.0}, times, history="constant", step=1.0, throw=False)

    plain = solve()
    assert plain.ok
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-14), plain, jax.jit(solve)())


def test_a_traced_value_that_a_plain_function_hides_still_has_a_gradient():
    def emerged(decay):
        return simulate(Pipe(Fixed(5.0), lambda t: decay), {"emerged": 0.0}, [20], step=1.0, throw=False)["emerged"][0]

    value, gradient = jax.value_and_grad(emerged)(0.05)
    assert gradient == pytest.approx(-5 * float(value), rel=1e-5)
    assert jax.vmap(emerged)(np.array([0.05]))[0] == pytest.approx(float(value), rel=1e-12)


def test_a_stiff_solver_takes_stages_that_are_far_too_fast_for_an_explicit_one():
    run = simulate(Feedback(0.05, Exponential(1e7)), ONE, TIMES, solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(run["y"], np.exp(-0.05 * TIMES), rtol=1e-6)
    explicit = simulate(Feedback(0.05, Exponential(1e7)), ONE, TIMES, solver=diffrax.Tsit5(), throw=False)
    assert explicit.status == Status.INACCURATE and np.isnan(explicit["y"]).all()


def test_the_run_of_a_diffrax_solver_can_be_continued_with_any_latency():
    model = Pipe(Erlang(3, 0.4), Periodic(0.05, sin=0.02, period=20.0))
    ends = [simulate(model, {"emerged": 0.0}, [17.3], solver=solver).end for solver in (None, diffrax.Tsit5())]
    for later in (model, model.replace(kernel=Fixed(9.0))):
        default, adaptive = (simulate(later, end.state, [20, 30], history=end) for end in ends)
        assert error(adaptive, default.states) < 1e-6


def test_a_diffrax_solver_has_a_gradient():
    def last(rate):
        return simulate(Feedback(rate, Exponential(50.0)), ONE, [10], solver=diffrax.Tsit5())["y"][0]

    assert jax.grad(last)(0.05) == pytest.approx(-10 * np.exp(-0.5), rel=0.01)
