"""Models with array states, against SciPy's solvers, closed forms and the scalar models that they reduce to."""

import itertools
import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxmal
from jaxmal import InputError
from jaxmal.models.base import state_layout
from jaxmal.models.naming import parameter_layout

NAMES = ["town", "farms", "lake"]  # three patches, as many as a cell has nodes
RATES = {
    "a": np.array([0.3, 0.25, 0.35]),
    "e1": np.array([0.4, 0.3, 0.5]),
    "e2": np.array([0.5, 0.6, 0.4]),
    "d1": np.array([0.002, 0.003, 0.001]),
    "d2": np.array([0.1, 0.12, 0.09]),
    "m": np.array([0.2, 1.0, 3.0]),
    "gamma1": np.array([0.03, 0.02, 0.04]),
}
PEOPLE = np.array([60000.0, 25000.0, 8000.0])
TIME_SPENT = np.array([[0.9, 0.07, 0.03], [0.1, 0.7, 0.2], [0.02, 0.18, 0.8]])
DELAYS = np.array([9.3, 12.0, 14.6])
STAGE_RATES = np.array([0.3, 0.25, 0.2])
START = {"S1": [1, 1, 0.95], "L1": 0, "I1": [0, 0, 0.05], "S2": 0.99, "L2": 0, "I2": 0.01}
PATCH = {name: rate[0] for name, rate in RATES.items()} | {"kernel1": 12, "kernel2": 10}
TIMES = np.arange(0.0, 61.0, 20.0)
MODEL = jaxmal.xiao_zou_patches(
    **RATES,
    kernel1=DELAYS,
    kernel2=jaxmal.Erlang(3, STAGE_RATES),
    population=PEOPLE,
    time_spent=TIME_SPENT,
    patch=NAMES,
)


def method_of_steps(field, y0, shortest, times):
    """Solve y' = field(t, y, past), where past(s) is the solution at a time at least `shortest` days before t."""
    pieces = []

    def past(s):
        return pieces[min(int(s // shortest), len(pieces) - 1)](s)

    for begin in np.arange(0, times[-1] + 1e-9, shortest):
        piece = solve_ivp(field, (begin, begin + shortest), y0, args=(past,), dense_output=True, rtol=1e-10, atol=1e-13)
        pieces.append(piece.sol)
        y0 = piece.y[:, -1]
    return np.array([past(t) for t in times])


def by_scipy():
    a, e1, e2, d1, d2, m, gamma1 = RATES.values()
    present = np.einsum("ij,i->j", TIME_SPENT, PEOPLE)

    def infections(S1, I1, S2, I2):
        on_humans = np.einsum("ij,j->i", TIME_SPENT, a * e1 * m * PEOPLE / present * I2)
        return on_humans * S1, a * e2 * np.einsum("ij,i->j", TIME_SPENT, PEOPLE * I1) / present * S2

    def field(t, y, past):
        S1, I1, S2, I2, *stages = y.reshape(7, 3)
        humans, mosquitoes = infections(S1, I1, S2, I2)
        then = [infections(*past(t - tau).reshape(7, 3)[:4])[0][i] if t > tau else 0 for i, tau in enumerate(DELAYS)]
        moving = [mosquitoes, *(STAGE_RATES * held for held in stages)]
        return np.ravel(
            [
                d1 - humans + gamma1 * I1 - d1 * S1,
                np.exp(-d1 * DELAYS) * then - (d1 + gamma1) * I1,
                d2 - mosquitoes - d2 * S2,
                moving[-1] - d2 * I2,
                *(moving[k] - moving[k + 1] - d2 * held for k, held in enumerate(stages)),
            ]
        )

    y0 = np.ravel([*(np.broadcast_to(START[name], 3) for name in ("S1", "I1", "S2", "I2")), *np.zeros((3, 3))])
    S1, I1, S2, I2, *stages = method_of_steps(field, y0, 9.0, TIMES).reshape(-1, 7, 3).swapaxes(0, 1)
    return {"S1": S1, "L1": 1 - S1 - I1, "I1": I1, "S2": S2, "L2": sum(stages), "I2": I2}


@pytest.fixture(scope="module")
def solved():
    return jaxmal.simulate(MODEL, START, TIMES)


def test_patches_agree_with_scipy(solved):
    for name, expected in by_scipy().items():
        assert np.all(np.abs(solved[name] - expected) <= 1e-6 * expected.max(0))


def test_a_run_comes_back_labelled(solved):
    assert np.array_equal(solved["I1[lake]"], solved["I1"][:, 2])
    assert solved.to_xarray()["I2"].sel(patch="farms", time=40) == solved["I2"][2, 1]
    table = solved.to_frame()
    assert list(table) == ["time", "patch", *MODEL.states]
    assert table.iloc[5][["time", "patch", "S2"]].tolist() == [20, "lake", solved["S2"][1, 2]]
    assert solved.outflow["human"].shape == (4, 3)


def test_an_ensemble_varies_arrays_and_their_elements(solved):
    runs = jaxmal.ensemble(
        MODEL,
        START,
        TIMES,
        grid={"m": {"as now": RATES["m"].tolist(), "none": [0, 0, 0]}, "tau1[lake]": [10, DELAYS[2]]},
        sample={"initial.I1[lake]": [0.05, 0], "d2[town]": [0.1, 0.2]},
        variables=["I1", "I2[farms]", "inflow.human"],
        step=0.5,
        progress=False,
    )
    assert runs["I1"].dims == ("m", "tau1[lake]", "member", "time", "patch")
    assert runs["patch"].values.tolist() == NAMES
    assert runs["I1"].values[0, 1, 0] == pytest.approx(np.asarray(solved["I1"]), rel=1e-4)
    assert runs["I2[farms]"].values[0, 1, 0] == pytest.approx(np.asarray(solved["I2[farms]"]), rel=1e-4)
    assert runs["I1"].values[0, 0, 0, 1, 2] > 1.1 * solved["I1[lake]"][1]
    assert not runs["inflow.human"].sel(m="none").any()


def test_a_run_continues_from_the_latest_of_its_past(solved, monkeypatch):
    monkeypatch.setattr("jaxmal.solving.integration._KEPT_RATES", 1)
    earlier = jaxmal.simulate(MODEL, START, [0, 0, 13.37, 40], step=0.25)
    assert earlier["I1"][:2].tolist() == [START["I1"]] * 2
    assert earlier.end.records["human"].days.max() < 20
    later = jaxmal.simulate(MODEL, earlier.end, [60], step=0.25)
    np.testing.assert_allclose(later["I1"][0], solved["I1"][-1], rtol=1e-5)
    with pytest.raises(InputError, match="other channels or sizes"):
        jaxmal.simulate(jaxmal.xiao_zou(**PATCH), dict.fromkeys(START, 0), [60], history=earlier.end)


def test_a_model_file_takes_lists_and_the_gravity_model(run, tmp_path):
    km = [[0, 30, 200], [30, 0, 90], [200, 90, 0]]
    params = {name: rate.tolist() for name, rate in RATES.items()} | {
        "patch": NAMES,
        "population": PEOPLE.tolist(),
        "time_spent": {"km": km, "away": 0.1},
        "kernel1": DELAYS.tolist(),
        "kernel2": {"type": "erlang", "shape": 3, "rate": STAGE_RATES.tolist()},
    }
    path = tmp_path / "model.json"
    path.write_text(
        json.dumps({"system": "xiao_zou_patches", "params": params, "initial": {"state": START}, "times": [*TIMES]})
    )
    assert run("simulate", path, "--set", "m[town]=2", "--out", tmp_path / "run.csv").code == 0
    model = MODEL.replace(**{"m[town]": 2}, time_spent=jaxmal.gravity_model(PEOPLE, km, 0.1))
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "run.csv"), jaxmal.simulate(model, START, TIMES).to_frame(), check_dtype=False
    )


def test_both_special_cases_are_xiao_zou():
    def alone(i):
        own = {name: rate[i] for name, rate in RATES.items()}
        model = jaxmal.xiao_zou(**own, kernel1=DELAYS[i], kernel2=jaxmal.Erlang(3, STAGE_RATES[i]))
        return jaxmal.simulate(model, first, TIMES)["I1"]

    first = {name: np.broadcast_to(value, 3)[2] for name, value in START.items()}
    apart = jaxmal.simulate(MODEL.replace(time_spent=np.eye(3)), first, TIMES)["I1"]
    assert apart == pytest.approx(np.transpose([alone(i) for i in range(3)]), abs=1e-6)
    circular = [[0.7, 0.2, 0.1], [0.1, 0.7, 0.2], [0.2, 0.1, 0.7]]
    equal = {name: np.full(3, MODEL.value(name)[1]) for name in (*RATES, "tau1", "tau2", "population")}
    mixed = jaxmal.simulate(MODEL.replace(**equal, time_spent=circular), first, TIMES)["I1"]
    assert mixed == pytest.approx(np.transpose([alone(1)] * 3), abs=1e-6)


def test_gradients_in_travel_and_latencies_agree_with_finite_differences():
    model = MODEL.replace(kernel1=jaxmal.Fixed(DELAYS, reach=20))
    names = ["time_spent[town,lake]", "time_spent[lake,lake]", "tau1[lake]", "tau2[farms]"]

    def infected(values):
        changed = model.replace(**dict(zip(names, values, strict=True)))
        return jaxmal.simulate(changed, START, TIMES, step=0.5)["I1"][-1] @ PEOPLE

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(infected))
        values = np.array([model.value(name) for name in names])
        differences = [(both(values + nudge)[0] - both(values - nudge)[0]) / 2e-5 for nudge in 1e-5 * np.eye(4)]
        assert np.asarray(both(values)[1]) == pytest.approx(np.array(differences), rel=1e-6)


def test_the_traced_program_does_not_grow_with_the_patches():
    def lines(count):
        def infected(m):
            model = jaxmal.xiao_zou_patches(
                **{name: rate[0] for name, rate in RATES.items()} | {"m": m},
                kernel1=np.linspace(9, 14, count),
                kernel2=jaxmal.Gamma.from_mean(10, 2),
                population=1000,
                time_spent=np.full((count, count), 1 / count),
            )
            return jaxmal.simulate(model, START | {"S1": 1, "I1": 0}, TIMES, step=1)["I1"]

        with jax.enable_x64(True):
            return str(jax.make_jaxpr(infected)(np.ones(count))).count(" = ")

    assert lines(40) == lines(4)


class Zanzibar(jaxmal.Model):
    """Das et al. (2022)."""

    beta: jax.Array = jaxmal.parameter("transmission rate", "1/day", dims="patch")
    population: jax.Array = jaxmal.parameter("residents", dims="patch")
    time_spent: jax.Array = jaxmal.parameter("share of time", dims=("patch", "patch"), shares=True)
    patch: tuple = jaxmal.dimension()

    states = ("x",)
    dims = "patch"

    def field(self, t, y, outflow):
        met = (self.population * y["x"]) @ self.time_spent / (self.population @ self.time_spent)
        return {"x": (1 - y["x"]) * (self.time_spent @ (self.beta * met)) - 0.005 * y["x"]}


def test_zanzibar_settles_at_its_published_prevalence(real_data):
    table = pd.read_csv(real_data / "field" / "zanzibar_patches.csv", index_col="location")
    model = Zanzibar(
        beta=table.beta, population=table.population, time_spent=table.filter(like="time_in"), patch=table.index
    )
    run = jaxmal.simulate(model, {"x": 0.05}, [60_000], step=20)
    assert run["x"][-1] == pytest.approx(table.prevalence, rel=1e-3)


def test_columns_may_put_one_prefix_before_the_patches_names():
    shares = pd.DataFrame([[0.9, 0.1], [0.2, 0.8]], index=["a", "b"], columns=["time_in_a", "time_in_b"])
    given = {"beta": 0.01, "population": [1, 2], "patch": ["a", "b"]}
    assert Zanzibar(time_spent=shares, **given).time_spent[0, 1] == 0.1
    with pytest.raises(jaxmal.InputError, match="another order"):
        Zanzibar(time_spent=shares.iloc[:, ::-1], **given)


class Larvae(jaxmal.Model):
    """Two species in two ponds, whose larvae die of crowding while they develop."""

    kernel: jaxmal.Latency = jaxmal.latency_parameter("development", dims=("species", "pond"))
    eggs: jax.Array = jaxmal.parameter("eggs per adult", "1/day", dims=("species", "pond"))
    species: tuple = jaxmal.dimension(["gambiae", "funestus"])
    clock: float | None = None

    states = ("larvae", "adults", "emerged")
    dims = dict.fromkeys(("larvae", "adults", "growing"), ("species", "pond"))

    def crowding(self, t, y):
        return (0.05 + 0.002 * y["larvae"].sum(0)) * jnp.ones((2, 1))

    def channels(self):
        return {"growing": jaxmal.Channel(self.kernel, self.crowding, self.clock)}

    def inflow(self, t, y):
        return {"growing": self.eggs * y["adults"]}

    def field(self, t, y, outflow):
        return {
            "larvae": self.inflow(t, y)["growing"] - outflow["growing"] - self.crowding(t, y) * y["larvae"],
            "adults": outflow["growing"] - 0.1 * y["adults"],
            "emerged": outflow["growing"].sum(),
        }


EGGS = np.array([[1.0, 2.0], [1.5, 0.5]])
DAYS = np.array([[8.0, 9.5], [12.3, 11.0]])
PONDS = {"larvae": 0, "adults": 10, "emerged": 0}


def adults_by_scipy(is_fixed):
    def field(t, y, past):
        larvae, adults, hazard = y.reshape(3, 2, 2)
        outflow = larvae / DAYS
        for index in itertools.product((0, 1), (0, 1)) if is_fixed else ():
            _, adults_then, hazard_then = (
                past(t - DAYS[index]).reshape(3, 2, 2) if t > DAYS[index] else np.zeros((3, 2, 2))
            )
            outflow[index] = (EGGS * adults_then * np.exp(hazard_then - hazard))[index]
        deaths = np.broadcast_to(0.05 + 0.002 * larvae.sum(0), (2, 2))
        return np.ravel([EGGS * adults - outflow - deaths * larvae, outflow - 0.1 * adults, deaths])

    return method_of_steps(field, np.repeat([0.0, 10.0, 0.0], 4), 8.0, TIMES).reshape(-1, 3, 2, 2)[:, 1]


@pytest.mark.parametrize(
    ("kernel", "clock", "options"),
    [
        (jaxmal.Fixed(DAYS), None, {"step": 0.1}),
        (jaxmal.Gamma(1.0, 1 / DAYS), None, {"step": 0.04}),
        pytest.param(jaxmal.Fixed(DAYS / 2), 0.5, {"step": 0.1}, marks=pytest.mark.slow),
        pytest.param(jaxmal.Exponential(1 / DAYS), None, {"solver": diffrax.Tsit5()}, marks=pytest.mark.slow),
    ],
)
def test_a_decay_may_depend_on_the_states(kernel, clock, options):
    run = jaxmal.simulate(Larvae(kernel=kernel, eggs=EGGS, clock=clock), PONDS, TIMES, **options)
    assert run["adults"] == pytest.approx(adults_by_scipy(isinstance(kernel, jaxmal.Fixed)), rel=1e-5)
    assert run["emerged"] == pytest.approx(run.outflow["growing"].sum((1, 2)))


def test_elements_are_named_by_their_labels():
    model = Larvae(kernel=10, eggs=EGGS)
    layout = state_layout(model)
    vector = np.arange(layout.size)
    assert [layout.elements[i] for i in layout.indices(["adults[:, 1]", "emerged"])] == [
        "adults[gambiae,1]",
        "adults[funestus,1]",
        "emerged",
    ]
    assert np.array_equal(layout.flatten(layout.unflatten(vector), "the test"), vector)
    assert parameter_layout(model).elements[:3] == ["tau", "eggs[gambiae,0]", "eggs[gambiae,1]"]
    assert model.replace(**{"kernel[funestus]": 14}).value("kernel").tolist() == [[10, 10], [14, 14]]


def test_the_rest_of_a_row_makes_room_for_a_new_share():
    changed = MODEL.replace(**{"time_spent[farms,lake]": 0.6}).time_spent
    assert changed == pytest.approx(np.array([TIME_SPENT[0], [0.05, 0.35, 0.6], TIME_SPENT[2]]))


def test_the_gravity_model_shares_out_the_time_away():
    km = np.array([[0, 30, 200], [30, 0, 90], [200, 90, 0]])
    found = jaxmal.gravity_model(PEOPLE, km, away=[0.1, 0.2, 0.3])
    pull = PEOPLE[[0, 2]] ** 1.22 * (1 + np.array([30, 90]) / np.exp(4.29)) ** -1.91
    assert found[1] == pytest.approx(np.insert(0.2 * pull / pull.sum(), 1, 0.8))
    assert found.sum(1) == pytest.approx(1)
    assert jaxmal.gravity_model([10], [[0]], away=0.1).tolist() == [[1]]


BACKWARDS = pd.Series([1.0, 2.0, 3.0], NAMES[::-1])


class Cohorts(jaxmal.Model):
    beta: float = jaxmal.parameter("transmission", dims=("age", "patch"), default=0.1)
    wait: jaxmal.Latency = jaxmal.latency_parameter("wait", 5, dims="age")
    age: tuple = jaxmal.dimension([5, 15])
    patch: tuple = jaxmal.dimension(["east", "west"])

    states = infected = ("x",)
    dims = ("age", "patch")

    def channels(self):
        return {"latent": jaxmal.Channel(self.wait)}

    def inflow(self, t, y):
        return {"latent": self.beta * y["x"]}

    def new_infections(self, t, y, outflow):
        return {"x": outflow["latent"]}

    def field(self, t, y, outflow):
        return {"x": outflow["latent"] - y["x"]}

    def disease_free(self):
        return {}


TABLE = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], [5, 15], ["east", "west"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Cohorts(beta=TABLE.T), "beta has 'east' where the labels of age belong: 5, 15.* transpose"),
        (lambda: Cohorts(beta=TABLE[::-1]), "beta lists each age in another order"),
        (lambda: Cohorts().replace(beta=TABLE.rename_axis("patch")), "beta has patch in the place of age"),
        (lambda: jaxmal.simulate(Cohorts(), {"x": TABLE.T}, [1]), "x in initial has 'east'"),
        (lambda: jaxmal.ensemble(MODEL, START, [1], grid={"initial.I1": [BACKWARDS]}), "another order"),
        (lambda: jaxmal.ensemble(MODEL, START, [1], grid={"m": pd.DataFrame([BACKWARDS])}), "another order"),
        (lambda: jaxmal.Periodic(BACKWARDS), "periodic coefficient has labels"),
        (lambda: jaxmal.Interpolated([0, 9], TABLE), "interpolated coefficient has labels"),
        (lambda: jaxmal.Gamma.from_mean(BACKWARDS, 1), "mean of a gamma latency has labels"),
        (lambda: jaxmal.Periodic([1, 2, 3], sin=[0.1, 0.2]), r"have the shapes \(3,\), \(2,\)"),
        (lambda: jaxmal.Weibull.from_mean([9, 10, 11], [1, 2]), r"have the shapes \(3,\), \(2,\)"),
        (lambda: jaxmal.R0(Cohorts(wait=[5, 30])), r"latency of the channel 'latent' has the shape \(2,\)"),
    ],
)
def test_no_array_is_taken_along_the_wrong_labels(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_table_with_the_labels_of_the_model_is_taken():
    for table in (TABLE, TABLE.set_axis(["5", "15"]), TABLE.set_axis([5.0, 15.0]), TABLE.reset_index(drop=True)):
        assert Cohorts(beta=table).value("beta[15,east]") == Cohorts().replace(beta=table).value("beta[15,east]") == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"m": [1, 2]}, r"m has the shape \(2,\). By patch, it must have the shape \(3,\).* patch has \(3,\)"),
        (
            {"m": pd.Series([1, 2, 3], ["farms", "Town", "lake"])},
            "m has 'Town' where the labels of patch belong",
        ),
        ({"tau2": BACKWARDS}, "tau2 lists each patch in another order"),
        ({"time_spent[town]": BACKWARDS / 6}, r"time_spent\[town\] lists each patch in another order"),
        ({"kernel1": [jaxmal.Fixed(9)] * 3}, r"kernel1 .* by patch, or one such as Gamma.from_mean\(\[10, 12\]"),
        ({"m": np.ones((3, 1))}, r"m has the shape \(3, 1\)"),
        ({"m": jaxmal.Periodic([1, 2])}, r"m has the shape \(2,\)"),
        ({"m": lambda t: np.ones(4)}, r"m has the shape \(4,\)"),
        ({"m": pd.Series([1, 2, 3], NAMES[::-1])}, "m lists each patch in another order than town, farms, lake"),
        ({"tau2": [10, 11]}, r"tau2 has the shape \(2,\)"),
        ({"kernel2": jaxmal.Gamma.from_mean([10, 11], 2)}, r"kernel2 has the shape \(2,\)"),
        ({"time_spent": np.ones(3) / 3}, r"time_spent has the shape \(3,\)"),
        ({"time_spent": 1}, "time_spent must have a share for each"),
        ({"time_spent": TIME_SPENT.T}, r"time_spent\[town\] sums to 1.02"),
        ({"population": [1, 0, 1]}, "population .* must be above 0"),
        ({"m[lakes]": 1}, r"m\[lakes\]: Unknown patch 'lakes'. Did you mean 'lake'"),
        ({"m[lake,town]": 1}, r"There is no m\[lake,town\]"),
        ({"m[lake]": [1, 2]}, r"m\[lake\] must be one number"),
    ],
)
def test_a_wrong_parameter_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        MODEL.replace(**changes)


def test_a_wrong_state_or_declaration_is_named():
    class Misspelt(Larvae):
        dims = {"adult": "species"}

    class Unsized(Larvae):
        dims = "age"

    class Summed(Larvae):
        def inflow(self, t, y):
            return {"growing": y["adults"].sum(0)}

    for model, initial, message in (
        (MODEL, START | {"I1": [0, 0]}, r"I1 in initial has the shape \(2,\)"),
        (MODEL, START | {"I1[sea]": 0}, "Unknown patch 'sea'"),
        (Misspelt(kernel=10, eggs=EGGS), PONDS, "'adult'. Did you mean 'adults'"),
        (Unsized(kernel=10, eggs=EGGS), PONDS, "no size for its dimension 'age'"),
        (Summed(kernel=10, eggs=EGGS), PONDS, r"growing in inflow has the shape \(2,\)"),
    ):
        with pytest.raises(InputError, match=message):
            jaxmal.simulate(model, initial, TIMES)
