"""What a model does in the long run: thresholds, equilibria, their stability, and what they depend on."""

from jaxmal.analysis.account import Analysis, analyse
from jaxmal.analysis.critical import critical_value
from jaxmal.analysis.cycle import periodic_solution
from jaxmal.analysis.functionals import Lyapunov, lyapunov
from jaxmal.analysis.papers import theorems, thresholds
from jaxmal.analysis.papers.theorem import Theorem
from jaxmal.analysis.reproduction import R0, R0_ngm
from jaxmal.analysis.sensitivity import elasticities, elasticities_through_time
from jaxmal.analysis.sensitivity_global import DerivativeIndices, SobolIndices, derivative_indices, sobol_indices
from jaxmal.analysis.stability import is_stable, leading_root
from jaxmal.analysis.steady import disease_free_equilibrium, endemic_equilibrium

__all__ = [
    "R0",
    "Analysis",
    "DerivativeIndices",
    "Lyapunov",
    "R0_ngm",
    "SobolIndices",
    "Theorem",
    "analyse",
    "critical_value",
    "derivative_indices",
    "disease_free_equilibrium",
    "elasticities",
    "elasticities_through_time",
    "endemic_equilibrium",
    "is_stable",
    "leading_root",
    "lyapunov",
    "periodic_solution",
    "sobol_indices",
    "theorems",
    "thresholds",
]
