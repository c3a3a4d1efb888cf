"""Which parameters the data identify, from the Fisher information at the posterior's centre.

Contraction is one minus the posterior variance over the prior's.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.special import expit

from jaxmal._errors import JaxmalWarning
from jaxmal.posterior.calibration import Calibration
from jaxmal.posterior.forward import Linearisation
from jaxmal.posterior.priors import Prior, from_unbounded
from jaxmal.posterior.problem import EVIDENCE_KINDS, SHARE_KINDS, Problem

INFORMED = 0.5  # the contraction above which the data count as having determined something
_VAGUE = 100  # the ratio of a 90% interval's ends at which it determines nothing, however much wider the prior was
_MIN_WEIGHT = 0.25  # relative to a combination's largest, for a parameter to be named in it
_COLLINEAR = 0.995
_MIN_INFORMATION = 0.1  # relative to the prior's

# A further measurement is imagined on each of four dates: how many are tested, or the value's sd over its mean.
_SURVEYS = {
    "prevalence": (500, "surveys of parasite prevalence, 500 people each"),
    "sporozoite": (1000, "sporozoite rates, 1,000 mosquitoes each"),
    "mosquito_infection": (1000, "rates of mosquito infection at any stage, 1,000 mosquitoes each"),
    "parity": (200, "parity rates, 200 mosquitoes each"),
    "biting_rate": (0.3, "human biting rates, each to within 30%"),
    "eir": (0.3, "entomological inoculation rates, each to within 30%"),
    "density": (0.3, "counts of mosquitoes per person, each to within 30%"),
    "blood_feeding": (0.3, "rates of blood feeding on humans, each to within 30%"),
}

_Covariance = Float[np.ndarray, "parameter parameter"]  # of the standardised parameters
_Direction = Float[np.ndarray, " parameter"]


class _Combination(TypedDict):
    name: str
    powers: dict[str, float]
    contraction: float


class _Measurement(TypedDict):
    kind: str
    design: str
    narrowing: float


class _Findings(TypedDict):
    determined: list[_Combination]
    confounded: list[_Combination]
    undetermined: list[str]
    measurements: list[_Measurement]


def is_informed(contraction: float | None, q05: float | None, q95: float | None) -> bool:
    """Whether the data determine a parameter with this contraction and 90% interval."""
    if contraction is None or q05 is None or q95 is None:  # a summary has None for what is not finite
        return False
    return bool(contraction > INFORMED and not 0 <= _VAGUE * q05 <= q95)


def identifiability(problem: Problem, calibration: Calibration, priors: Mapping[str, Prior]) -> _Findings:
    """Return four lists, ready for JSON.

    determined: products of powers of the parameters that the data fix, each with its contraction.
    confounded: groups that the data see only together; `powers` gives the product that they see.
    undetermined: parameters that the data do not fix on their own.
    measurements: further evidence, the best first, with the share by which it would narrow the interval of log R0.

    Where the information is singular the lists are empty, since an error here would lose the draws.
    """
    try:
        return _from_information(problem, calibration, priors)
    except (np.linalg.LinAlgError, ValueError):
        message = "What the data can tell of each parameter could not be worked out. The draws are not affected."
        warnings.warn(message, JaxmalWarning, stacklevel=2)
        return {"determined": [], "confounded": [], "undetermined": [], "measurements": []}


def _from_information(problem: Problem, calibration: Calibration, priors: Mapping[str, Prior]) -> _Findings:
    linear = calibration.linearisation
    space = problem.parameters
    names = space.names
    position_root = np.asarray(calibration.rescaling.basis)
    root = np.asarray(linear.jacobian.standard[: len(names)]) @ position_root
    covariance = root @ root.T
    centres = space.centre + space.spread * linear.prediction.standard[: len(names)]
    log_derivatives = space.spread * [_log_derivative(priors[name], x) for name, x in zip(names, centres, strict=True)]
    signed = [name for name in names if priors[name].support[0] < 0]

    def combination(direction: _Direction) -> _Combination:
        powers = direction / log_derivatives
        powers = np.array([float(f"{power:.2g}") for power in powers / powers[np.argmax(np.abs(direction))]])
        order = np.argsort(-np.abs(direction), kind="stable")
        named = {names[index]: powers[index] for index in order if powers[index]}
        contraction = _contraction(covariance, powers * log_derivatives)
        return {"name": _product_name(named, signed), "powers": named, "contraction": contraction}

    confounded = [combination(direction) for direction in _confounded(covariance)] if names else []
    determined = [combination(direction) for direction in _determined(covariance)] if names else []
    determined = [_whole_group(part, confounded) for part in determined]
    contractions = 1 - np.diag(covariance)
    return {
        "determined": sorted(determined, key=lambda one: -one["contraction"]),
        "confounded": confounded,
        "undetermined": [name for name, share in zip(names, contractions, strict=True) if share <= INFORMED],
        "measurements": _rank_measurements(linear, position_root),
    }


def _contraction(covariance: _Covariance, direction: _Direction) -> float:
    return float(1 - direction @ covariance @ direction / (direction @ direction))


def _log_derivative(prior: Prior, unbounded: float) -> float:
    """Return the derivative of a parameter's log in its unbounded value. A signed parameter stands for its own log."""
    values = from_unbounded(prior, unbounded + np.array([-1e-5, 1e-5]))
    logs = values if prior.support[0] < 0 else np.log(values)
    return max(float(logs[1] - logs[0]) / 2e-5, 1e-12)


def _product_name(powers: Mapping[str, float], signed: Sequence[str]) -> str:
    if len(powers) == 1:
        return next(iter(powers))
    bases = {name: f"exp({name})" if name in signed else name for name in powers}
    return " × ".join(bases[name] + ("" if power == 1 else f"^{power:g}") for name, power in powers.items())


def _whole_group(part: _Combination, confounded: Sequence[_Combination]) -> _Combination:
    """Widen a product to the confounded group that holds it, or it would suggest that the data separate the group."""
    groups = [group for group in confounded if set(part["powers"]) <= set(group["powers"])]
    return groups[0] if len(part["powers"]) > 1 and groups and groups[0]["contraction"] > INFORMED else part


def _determined(covariance: _Covariance) -> list[_Direction]:
    """Return a sparse basis of the well-determined directions, in which each has a parameter of its own."""
    variances, eigenvectors = np.linalg.eigh(covariance)
    rows = eigenvectors[:, 1 - variances > INFORMED].T
    if not len(rows):
        return []
    pivots = scipy.linalg.qr(rows, pivoting=True)[2][: len(rows)]
    directions = []
    for dense in np.linalg.solve(rows[:, pivots], rows):
        for threshold in (_MIN_WEIGHT, _MIN_WEIGHT / 2, _MIN_WEIGHT / 5, 0.0):
            sparse = np.where(np.abs(dense) > threshold * np.abs(dense).max(), dense, 0.0)
            if _contraction(covariance, sparse) > INFORMED:
                break
        directions.append(sparse)
    return directions


def _confounded(covariance: _Covariance) -> list[_Direction]:
    """Return, for each group of parameters whose information lies all in one direction, that direction."""
    information = np.linalg.inv(covariance) - np.eye(len(covariance))
    informed = np.flatnonzero(np.diag(information) > _MIN_INFORMATION)
    sizes = np.sqrt(np.diag(information)[informed])
    collinear = np.abs(information[np.ix_(informed, informed)]) > _COLLINEAR * np.outer(sizes, sizes)
    connected = np.linalg.matrix_power(collinear, len(informed))  # the transitive closure
    directions = []
    for index, row in enumerate(connected):
        members = informed[row]
        if len(members) > 1 and not row[:index].any():  # each group once, at its first member
            direction = np.zeros(len(covariance))
            direction[members] = np.linalg.eigh(information[np.ix_(members, members)])[1][:, -1]
            directions.append(direction)
    return directions


def _rank_measurements(linear: Linearisation, root: Float[np.ndarray, "position position"]) -> list[_Measurement]:
    """Rank the `_SURVEYS` by how much each would narrow log R0, given a square root of the position's covariance."""
    if "probe_measurements" not in linear.probes:
        return []
    r0_gradient = linear.probe_jacobian["probe_log_R0"] @ root
    r0_variance = r0_gradient @ r0_gradient
    if not r0_variance > 0:
        return []
    ranked: list[_Measurement] = []
    for kind, values, jacobian in zip(
        EVIDENCE_KINDS, linear.probes["probe_measurements"], linear.probe_jacobian["probe_measurements"], strict=True
    ):
        size, design = _SURVEYS[kind]
        precision = size * expit(values) * expit(-values) if kind in SHARE_KINDS else 1 / np.log1p(size**2)
        whitened = np.sqrt(precision * np.ones(len(values)))[:, None] * (jacobian @ root)
        covariances = whitened @ r0_gradient
        predictive = np.eye(len(whitened)) + whitened @ whitened.T
        explained = covariances @ np.linalg.solve(predictive, covariances) / r0_variance
        ranked.append({"kind": kind, "design": f"four {design}", "narrowing": float(1 - np.sqrt(1 - explained))})
    return sorted(ranked, key=lambda one: -one["narrowing"])
