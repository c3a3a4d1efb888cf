"""The transport map from the sampler's coordinates, which are nearly standard normal, to a position and noise scales.

In order, it applies a linear map, a triangular map to the noise scales (`ScaleMap`), the `Rescaling` given those
scales, a shear of the latent variables, and a skew of each parameter. The two in the middle come from the Laplace
approximation. The others are the identity until `refinement` fits them to draws. None changes the posterior.
"""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import jit
from jaxmal._types import Array
from jaxmal.posterior.forward import Linearisation
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.rescaling import Rescaling, rescaling_at

# Fixed, so that a refined map shares the compiled sampler with the initial one.
SHEAR_RANK = 16
STRETCH_RANK = 32
_RADIAL_WIDTH = 0.4  # of the shear's radial basis functions, in posterior standard deviations
_RADIAL_CENTRES = _RADIAL_WIDTH * np.arange(-6, 7)
_SOFTNESS = 1.5  # of the bend between a skew's two straight tails, in standard deviations
_MAX_SKEW = 0.85  # below 1, which keeps the map one to one
_QUADRATURE_NODES = (6, 4, 3)  # of Gauss-Hermite quadrature, by scale
_RIDGE_PENALTY = 0.01  # towards a linear map of the scales, where the nodes do not tell


def _soft_abs(normal: Array) -> jax.Array:
    return jnp.sqrt(_SOFTNESS**2 + normal**2) - _SOFTNESS


def _skew(normal: Array, skew: Array) -> tuple[jax.Array, jax.Array]:
    """Lengthen one tail and shorten the other by the share `skew`. Return the values and the log derivatives."""
    bend = _soft_abs(normal)
    return bend * skew + normal, jnp.log1p(skew * normal / (bend + _SOFTNESS))


def _unskew(value: Array, skew: Array) -> jax.Array:
    shifted = value + skew * _SOFTNESS
    return (shifted - skew * jnp.sqrt(shifted**2 + (1 - skew**2) * _SOFTNESS**2)) / (1 - skew**2)


def fit_skews(draws: Float[np.ndarray, "draw column"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each column the centre, spread and skew that match its median and its 90% interval."""
    z = 1.645  # the normal's 95% quantile
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    spread = (high - low) / (2 * z) + 0.01
    skew = ((high + low) / 2 - median) / (spread * (np.hypot(_SOFTNESS, z) - _SOFTNESS))
    return median, spread, np.clip(skew, -_MAX_SKEW, _MAX_SKEW)


class ScaleMap(eqx.Module):
    """A triangular map from standard normal coordinates to the noise scales, each given those before it.

    Noise in the counts and noise in transmission can stand in for each other. So the posterior of each has a long tail
    towards zero, along which the other hardly changes.
    """

    centre: Float[Array, " scale"]
    # Below the diagonal, these are coefficients on the earlier coordinates.
    linear: Float[Array, "scale scale"]  # of the location; the diagonal holds each scale's log width
    nonlinear: Float[Array, "scale scale"]  # of the location; the diagonal holds each scale's skew
    widening: Float[Array, "scale scale"]  # of the log width

    @classmethod
    def gaussian(cls, centre: np.ndarray, spread: np.ndarray) -> "ScaleMap":
        """Return the map to a normal distribution, whose covariance has the square root `spread`."""
        linear = np.linalg.cholesky(spread @ spread.T)
        np.fill_diagonal(linear, np.log(np.diag(linear)))
        return cls(np.asarray(centre), linear, np.zeros_like(linear), np.zeros_like(linear))

    def _conditionals(self, normal: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return each scale's location, log width and skew, given the earlier coordinates."""
        location = self.centre + jnp.tril(self.linear, -1) @ normal + jnp.tril(self.nonlinear, -1) @ _soft_abs(normal)
        log_width = jnp.diag(self.linear) + jnp.tril(self.widening, -1) @ jnp.tanh(normal / 2)
        return location, log_width, _MAX_SKEW * jnp.tanh(jnp.diag(self.nonlinear))

    def __call__(self, normal: Array) -> tuple[jax.Array, jax.Array]:
        """Return the scales, and the log Jacobian determinant."""
        location, log_width, skew = self._conditionals(normal)
        skewed, log_derivatives = _skew(normal, skew)
        return location + jnp.exp(log_width) * skewed, jnp.sum(log_width + log_derivatives)

    def inverse(self, scales: Array) -> jax.Array:
        normal = jnp.zeros_like(scales)
        for _ in range(len(scales)):  # each pass settles one more coordinate
            location, log_width, skew = self._conditionals(normal)
            normal = _unskew((scales - location) * jnp.exp(-log_width), skew)
        return normal


@functools.cache
def _quadrature(size: int) -> tuple[Float[np.ndarray, "node scale"], Float[np.ndarray, " node"]]:
    """Return the nodes and weights of a product rule for a standard normal of this `size`."""
    rules = [np.transpose(np.polynomial.hermite_e.hermegauss(count)) for count in _QUADRATURE_NODES[:size]]
    nodes, weights = np.moveaxis(np.array(list(itertools.product(*rules))), -1, 0)
    return nodes, weights.prod(axis=1) / weights.prod(axis=1).sum()


def _unflatten(flat: Array, size: int) -> ScaleMap:
    return ScaleMap(flat[:size], *flat[size:].reshape(3, size, size))


@jit
@jax.value_and_grad
def _kl_divergence(flat: jax.Array, problem: Problem, linear: Linearisation, rescaling: Rescaling) -> jax.Array:
    """Return the penalised KL divergence of the mapped normal from the scales' marginal, up to a constant."""
    scale_map = _unflatten(flat, len(problem.scales))
    nodes, weights = _quadrature(len(problem.scales))
    scales, log_jacobians = jax.vmap(scale_map)(nodes)
    potentials = jax.vmap(lambda row: rescaling.marginal_potential(problem, linear, row))(scales)
    penalty = _RIDGE_PENALTY * jnp.sum(scale_map.nonlinear**2 + scale_map.widening**2)
    return weights @ (potentials - log_jacobians) + penalty


def _fit_scale_map(problem: Problem, linear: Linearisation, rescaling: Rescaling, initial: ScaleMap) -> ScaleMap:
    """Fit the map to the scales' linearised posterior by variational inference, staying near the `initial` one."""
    import scipy.optimize  # slow to import, and not needed to read a fit

    if not 0 < len(problem.scales) <= len(_QUADRATURE_NODES):
        return initial
    on_device = jax.device_put((problem, linear, rescaling))
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(initial)])
    result = scipy.optimize.minimize(
        lambda flat: jax.device_get(_kl_divergence(flat, *on_device)),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.add.outer(start, [-2.0, 2.0]),
        options={"maxfun": 40, "gtol": 0.02, "ftol": 0},
    )
    return _unflatten(result.x, len(problem.scales)) if np.isfinite(result.fun) else initial


class Transport(eqx.Module):
    """The whole map. Its coordinates are those of the scales, then those of the position.

    The global variables are the parameters, then the scales: all but the latent variables.
    """

    rescaling: Rescaling
    scale_map: ScaleMap
    offset: Float[np.ndarray, " coordinate"]
    widths: Float[np.ndarray, " coordinate"]
    axes: Float[np.ndarray, "coordinate axis"]  # orthonormal, each lengthened by its share in `stretch`
    stretch: Float[np.ndarray, " axis"]
    global_centre: Float[np.ndarray, " global"]
    global_spread: Float[np.ndarray, " global"]
    skews: Float[np.ndarray, " parameter"]
    shear_weights: Float[np.ndarray, "feature direction"]
    shear_directions: Float[np.ndarray, "direction position"]  # zero in the parameters, for a unit Jacobian

    @classmethod
    def about(cls, problem: Problem, linear: Linearisation, scales: np.ndarray, spread: np.ndarray) -> "Transport":
        """Return the unrefined map for a linearisation, and for scales whose covariance has the root `spread`."""
        basis_scales = scales.copy()
        if problem.active.size and "noise" in problem.scales.names:
            # A basis suits one level of noise, and what it misses matters most where the noise is low.
            noise = problem.scales.names.index("noise")
            basis_scales[noise] -= 2 * np.linalg.norm(spread[noise])
        rescaling = jax.tree.map(np.asarray, rescaling_at(problem, linear, basis_scales))
        scale_map = _fit_scale_map(problem, linear, rescaling, ScaleMap.gaussian(scales, spread))
        return cls.unrefined(len(problem.parameters), rescaling, scale_map)

    @classmethod
    def unrefined(cls, parameter_count: int, rescaling: Rescaling, scale_map: ScaleMap) -> "Transport":
        """Return the map whose other parts are the identity."""
        coordinate_count = len(scale_map.centre) + len(rescaling.centre)
        global_count = parameter_count + len(scale_map.centre)
        feature_count = (global_count + 1) ** 2 + global_count * len(_RADIAL_CENTRES)
        return cls(
            rescaling=rescaling,
            scale_map=scale_map,
            offset=np.zeros(coordinate_count),
            widths=np.ones(coordinate_count),
            axes=np.zeros((coordinate_count, STRETCH_RANK)),
            stretch=np.zeros(STRETCH_RANK),
            global_centre=np.zeros(global_count),
            global_spread=np.ones(global_count),
            skews=np.zeros(parameter_count),
            shear_weights=np.zeros((feature_count, SHEAR_RANK)),
            shear_directions=np.zeros((SHEAR_RANK, len(rescaling.centre))),
        )

    def __call__(
        self, problem: Problem, coordinates: Float[jax.Array, " coordinate"]
    ) -> tuple[Float[jax.Array, " position"], Float[jax.Array, " scale"], Float[jax.Array, ""]]:
        """Return the position, the scales, and the log Jacobian determinant up to a constant."""
        stretched = coordinates + self.axes @ (self.stretch * (coordinates @ self.axes))
        of_scales, of_position = jnp.split(self.offset + self.widths * stretched, [len(problem.scales)])
        scales, scale_log_jacobian = self.scale_map(of_scales)
        position, position_log_jacobian = self.rescaling(problem, scales, of_position)
        position += self.shear(position, scales)
        free = len(self.skews)
        centre = self.global_centre[:free]
        spread = self.global_spread[:free]
        skewed, log_derivatives = _skew((position[:free] - centre) / spread, self.skews)
        position = position.at[:free].set(centre + spread * skewed)
        return position, scales, scale_log_jacobian + position_log_jacobian + jnp.sum(log_derivatives)

    def potential(self, problem: Problem, coordinates: jax.Array) -> jax.Array:
        """Return minus the log posterior density of the coordinates, up to a constant."""
        position, scales, log_jacobian = self(problem, coordinates)
        return problem.potential(position, scales) - log_jacobian

    def pull_back(
        self, problem: Problem, coordinates: jax.Array, position_gradient: Array, scale_gradient: Array
    ) -> jax.Array:
        """Return the gradient of `potential` from those of the problem's own, without solving the model."""
        _, vjp = jax.vjp(functools.partial(self, problem), coordinates)
        return vjp((position_gradient, scale_gradient, -1.0))[0]

    def features(self, position: jax.Array, scales: Array) -> Float[jax.Array, " feature"]:
        """Return the shear's regressors: a quadratic in the standardised globals, and a radial basis in each."""
        standard = (jnp.concatenate([position[: len(self.skews)], scales]) - self.global_centre) / self.global_spread
        extended = jnp.append(standard, 1.0)
        radial = jnp.exp(-(((standard[:, None] - _RADIAL_CENTRES) / _RADIAL_WIDTH) ** 2) / 2)
        return jnp.concatenate([jnp.outer(extended, extended).ravel(), radial.ravel()])

    def shear(self, position: jax.Array, scales: Array) -> Float[jax.Array, " position"]:
        """Return the shift of the latent variables that follows a curved ridge."""
        return self.features(position, scales) @ self.shear_weights @ self.shear_directions

    def unskew(self, position: jax.Array) -> jax.Array:
        """Invert the map's last step."""
        free = len(self.skews)
        centre = self.global_centre[:free]
        spread = self.global_spread[:free]
        return position.at[:free].set(centre + spread * _unskew((position[:free] - centre) / spread, self.skews))


@functools.lru_cache(maxsize=2)
def identity_transport(parameter_count: int, scale_count: int, position_size: int) -> Transport:
    """Return the map whose coordinates are the scales and the position themselves."""
    scale_map = ScaleMap.gaussian(np.zeros(scale_count), np.eye(scale_count))
    return jax.device_put(Transport.unrefined(parameter_count, Rescaling.identity(position_size), scale_map))
