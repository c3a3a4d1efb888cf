"""What a model does in the long run: thresholds, equilibria and their stability."""

from jaxmal.analysis.reproduction import R0, R0_ngm
from jaxmal.analysis.stability import leading_root
from jaxmal.analysis.steady import disease_free_equilibrium, endemic_equilibrium

__all__ = ["R0", "R0_ngm", "disease_free_equilibrium", "endemic_equilibrium", "leading_root"]
