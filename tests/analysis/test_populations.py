"""The analysis of patches and strains, against closed forms, ODEs and the scalar models that they reduce to."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxmal
from jaxmal import InputError

pytestmark = pytest.mark.usefixtures("unoptimised")


def random_patches(count, seed=0, **changes):
    rng = np.random.default_rng(seed)
    typical = {"a": 0.3, "e1": 0.3, "e2": 0.4, "d1": 1e-3, "d2": 0.12, "gamma1": 0.02, "kernel1": 15, "population": 1e4}
    values = {name: value * rng.uniform(0.9, 1.1, count) for name, value in typical.items()}
    values |= {"m": np.geomspace(0.2, 5, count), "kernel2": jaxmal.Erlang(2, rng.uniform(0.15, 0.25, count))}
    values["population"] *= rng.uniform(0.2, 5, count)
    values["time_spent"] = 0.8 * np.eye(count) + 0.2 * rng.dirichlet(np.ones(count), count)
    return jaxmal.xiao_zou_patches(**values | changes)


def human_to_human(p, time_spent=None):
    psi = p.time_spent if time_spent is None else time_spent
    present = p.population @ psi
    surviving = np.exp(-p.d1 * p.kernel1.mean), (p.kernel2.rate / (p.kernel2.rate + p.d2)) ** 2
    by_place = p.m * p.population / present**2 * p.a**2 * p.e1 * p.e2 * surviving[1] / p.d2
    return np.einsum("i,ij,j,kj,k->ik", surviving[0], psi, by_place, psi, p.population / (p.gamma1 + p.d1))


def closed_form(model):
    return np.abs(np.linalg.eigvals(human_to_human(model))).max()


def alone(model, index):
    """One patch as a scalar model."""
    values = {name: getattr(model, name) for name in ("a", "e1", "e2", "d1", "d2", "gamma1", "m", "kernel1", "kernel2")}
    return jaxmal.xiao_zou(**jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, values))


def ode_jacobian(p, state):
    """Of a model whose latencies are chains of two stages, in I1, I2 and those stages."""

    def field(y):
        I1, I2, first1, second1, first2, second2 = y.reshape(6, -1)
        entering = p.inflow(0.0, {"I1": I1, "I2": I2, "S1": 1 - I1 - first1 - second1, "S2": 1 - I2 - first2 - second2})
        r1, r2 = p.kernel1.rate, p.kernel2.rate
        ends = [r1 * second1 - (p.d1 + p.gamma1) * I1, r2 * second2 - p.d2 * I2]
        humans = [entering["human"] - (r1 + p.d1) * first1, r1 * first1 - (r1 + p.d1) * second1]
        vectors = [entering["mosquito"] - (r2 + p.d2) * first2, r2 * first2 - (r2 + p.d2) * second2]
        return jnp.concatenate(ends + humans + vectors)

    y = jnp.concatenate([state["I1"], state["I2"], state["L1"], 0 * state["L1"], state["L2"], 0 * state["L2"]])
    return jax.jit(jax.jacfwd(field))(y)


MODEL = random_patches(3, patch=["town", "farms", "lake"])


def test_patches_are_analysed_whole_and_one_by_one():
    found = jaxmal.analyse(MODEL, critical=["m"])
    own = np.diag(human_to_human(MODEL, np.eye(3)))
    assert pytest.approx(closed_form(MODEL), rel=1e-12) == found.R0
    assert found.patch_R0 == pytest.approx(dict(zip(MODEL.patch, own, strict=True)), rel=1e-12)
    assert own[0] < 1 < own[1] and (found.sources, found.sinks) == (["lake", "farms"], ["town"])
    assert found.critical["m"] == pytest.approx(MODEL.m.mean() / found.R0)
    y = {name: state.values for name, state in found.equilibria["endemic"].items()}
    surviving = np.exp(-MODEL.d1 * MODEL.kernel1.mean) * MODEL.inflow(0.0, y)["human"]
    assert y["I1"].min() > 0.05 and surviving == pytest.approx((MODEL.d1 + MODEL.gamma1) * y["I1"], rel=1e-10)
    assert found.stable == {"disease_free": False, "endemic": True}
    assert json.loads(json.dumps(found.to_dict()))["equilibria"]["endemic"]["I1"]["lake"] == y["I1"][2]
    assert f"Sinks: town = {own[0]:.6g}" in str(found)


def test_the_next_generation_matrix_is_labelled_and_squares_to_the_closed_form():
    matrix, radius, right, left, share = jaxmal.next_generation_matrix(MODEL)
    humans = [f"I1[{name}]" for name in MODEL.patch]
    assert (matrix @ matrix).loc[humans, humans].to_numpy() == pytest.approx(human_to_human(MODEL), rel=1e-12)
    assert np.allclose(matrix @ right, radius * right, 1e-10, 0) and np.allclose(left @ matrix, radius * left, 1e-10, 0)
    assert (right.sum(), share.sum(), share[humans].sum()) == pytest.approx((1, 1, 0.5))


def test_elasticities_to_arrays_are_labelled_and_equal_finite_differences():
    found = jaxmal.elasticities(MODEL, parameters=["m", "tau2", "time_spent", "time_spent[:,farms]", "d2[lake]"])
    assert found["m"].sum() == pytest.approx(1) and found["time_spent"].dims == ("patch", "patch_2")
    for name, value in {
        "m[farms]": found["m"].sel(patch="farms"),
        "tau2[lake]": found["tau2"].sel(patch="lake"),
        "time_spent[town,lake]": found["time_spent"].sel(patch="town", patch_2="lake"),
        "time_spent[lake,lake]": found["time_spent"].sel(patch="lake", patch_2="lake"),
        "time_spent[lake,farms]": found["time_spent[:,farms]"].sel(patch="lake"),
        "d2[lake]": found["d2[lake]"],
    }.items():
        up, down = (closed_form(MODEL.replace(**{name: MODEL.value(name) * np.exp(h)})) for h in (1e-5, -1e-5))
        assert float(value) == pytest.approx(np.log(up / down) / 2e-5, abs=1e-8), name


@pytest.mark.slow
def test_many_patches_have_the_roots_and_elasticities_of_their_ode():
    model = random_patches(30, seed=1, kernel1=jaxmal.Erlang(2, 0.15))
    found = jaxmal.analyse(model)
    for kind, state in found.equilibria.items():
        roots = np.linalg.eigvals(ode_jacobian(model, {name: part.values for name, part in state.items()}))
        assert np.real(found.leading_root[kind]) == pytest.approx(roots.real.max(), rel=1e-6), kind
    model = model.replace(kernel1=jaxmal.Fixed(15.0))
    assert jaxmal.R0(model) == pytest.approx(closed_form(model), rel=1e-12)
    in_reverse = jaxmal.elasticities(model)["time_spent"][3, 29]
    (forward,) = jaxmal.elasticities(model, parameters="time_spent[3,29]").values()
    assert float(in_reverse) == pytest.approx(float(forward), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 12])
def test_seasonal_patches_reduce_to_the_scalar_model(count):
    model = random_patches(count)
    phases = np.linspace(0, 3, count)
    model = model.replace(m=jaxmal.Periodic(model.m, 0.9 * model.m * np.cos(phases), 0.9 * model.m * np.sin(phases)))
    first, last = (alone(model, index) for index in (0, -1))
    own = jaxmal.patch_R0(model)
    assert own[np.array([0, -1])] == pytest.approx(np.array([jaxmal.R0(first), jaxmal.R0(last)]), rel=1e-5)
    # With equal patches and travel that is even, all are the one patch.
    even = 0.7 * np.eye(count) + 0.3 * np.roll(np.eye(count), 1, 0)
    mixed = jaxmal.xiao_zou_patches(**vars(last), population=1.0, time_spent=even)
    assert jaxmal.R0(mixed) == pytest.approx(float(jaxmal.R0(last)), rel=1e-5)
    assert jaxmal.leading_root(mixed) == pytest.approx(float(jaxmal.leading_root(last)), rel=1e-5)
    assert jaxmal.elasticities(mixed, parameters="a")["a"] == pytest.approx(2, rel=1e-5)


class Strains(jaxmal.Model):
    """Strains that exclude each other, with a latency."""

    beta: float = jaxmal.parameter("transmission rate", "1/day", dims="strain")
    gamma: float = jaxmal.parameter("recovery rate", "1/day", dims="strain")
    strain: tuple = jaxmal.dimension(["sensitive", "resistant"])

    states = ("S", "I")
    infected = ("I",)
    dims = {"I": "strain", "latent": "strain"}  # noqa: RUF012

    def channels(self):
        return {"latent": jaxmal.Channel(jaxmal.Fixed(10.0), 0.01)}

    def inflow(self, t, y):
        return {"latent": self.beta * y["S"] * y["I"]}

    def new_infections(self, t, y, outflow):
        return {"I": outflow["latent"]}

    def field(self, t, y, outflow):
        change = 0.01 * (1 - y["S"]) + (self.gamma * y["I"] - self.inflow(t, y)["latent"]).sum()
        return {"S": change, "I": outflow["latent"] - (self.gamma + 0.01) * y["I"]}

    def disease_free(self):
        return {"S": 1.0}


STRAINS = Strains(beta=[0.3, 0.25], gamma=[0.09, 0.04])
ALONE = STRAINS.beta * np.exp(-0.1) / (STRAINS.gamma + 0.01)
RESIDENT = {"S": 1 / ALONE[0], "I[sensitive]": 0.01 * (1 - 1 / ALONE[0]) / (0.1 * np.exp(0.1) - 0.09)}


def test_the_invasion_number_of_a_strain_is_the_ratio_of_the_two_R0():
    assert [jaxmal.R0(STRAINS, infected=[f"I[{one}]"]) for one in STRAINS.strain] == pytest.approx(ALONE, rel=1e-12)
    assert jaxmal.R0(STRAINS, at=RESIDENT) == pytest.approx(ALONE[1] / ALONE[0], rel=1e-12)
    assert jaxmal.R0(STRAINS, at="endemic", infected="I[resistant]") == pytest.approx(ALONE[1] / ALONE[0], rel=1e-10)
    assert jaxmal.R0(STRAINS, at="endemic", infected="I[sensitive]") == pytest.approx(ALONE[0] / ALONE[1], rel=1e-10)
    growth = brentq(lambda z: 0.25 / ALONE[0] * np.exp(-10 * (z + 0.01)) - 0.05 - z, 0, 1, xtol=1e-14)
    assert jaxmal.leading_root(STRAINS, RESIDENT, infected="I[resistant]") == pytest.approx(growth, rel=1e-9)
    assert jaxmal.is_stable(STRAINS, RESIDENT) is False


@pytest.mark.slow
def test_the_invasion_number_is_differentiated_through_the_resident():
    found = jaxmal.elasticities(STRAINS, lambda model: jaxmal.R0(model, at="endemic", infected="I[resistant]"))
    assert found["beta"].values == pytest.approx([-1, 1]) and found["gamma"].values == pytest.approx([0.9, -0.8])


class Crowded(jaxmal.Model):
    """Infections that are lost while latent, the faster the more are infectious."""

    beta: float = jaxmal.parameter("transmission rate", "1/day", dims="patch")

    states = infected = ("x",)
    dims = "patch"

    def channels(self):
        return {"latent": jaxmal.Channel(jaxmal.Erlang(2, 0.1), lambda t, y: 0.01 + 0.5 * y["x"])}

    def inflow(self, t, y):
        return {"latent": self.beta * (y["x"] + 0.1 * y["x"].mean())}

    def new_infections(self, t, y, outflow):
        return {"x": outflow["latent"]}

    def field(self, t, y, outflow):
        return {"x": outflow["latent"] - 0.05 * y["x"]}

    def disease_free(self):
        return {}


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 26])
def test_a_decay_that_depends_on_the_state_moves_the_roots_as_in_the_ode(count):
    model = Crowded(beta=np.linspace(0.2, 0.4, count))

    def field(y):
        x, first, second = y.reshape(3, -1)
        leaving = 0.11 + 0.5 * x
        entering = model.inflow(0.0, {"x": x})["latent"]
        return jnp.concatenate([0.1 * second - 0.05 * x, entering - leaving * first, 0.1 * first - leaving * second])

    x = jaxmal.endemic_equilibrium(model)["x"]
    y = jnp.concatenate([x, 5 * x * (0.11 + 0.5 * x), x / 2])
    assert x.min() > 0.1 and np.abs(field(y)).max() < 1e-12
    roots = np.linalg.eigvals(jax.jacfwd(field)(y))
    leading = roots[np.argmax(roots.real)]
    assert complex(jaxmal.leading_root(model, "endemic")) == pytest.approx(complex(leading.real, abs(leading.imag)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": RESIDENT | {"S": 0.5}}, "not an equilibrium"),
        ({"at": RESIDENT, "infected": "I"}, "must be 0 at the equilibrium"),
        ({"infected": "I[mutant]"}, "mutant"),
        ({"infected": "S"}, "some of the model's infected states: I"),
        ({"at": "endemc"}, "Did you mean 'endemic'"),
    ],
)
def test_a_bad_equilibrium_or_invader_is_named(options, message):
    with pytest.raises(InputError, match=message):
        jaxmal.R0(STRAINS, **options)
