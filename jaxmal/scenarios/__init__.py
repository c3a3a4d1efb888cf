"""Many runs at once, and the comparison of plans."""

from jaxmal.drivers.interventions_control import Feeding
from jaxmal.drivers.interventions_medical import CaseManagement, DrugRounds, Vaccination
from jaxmal.drivers.interventions_vector import LarvalControl, Nets, Spraying
from jaxmal.models.controlled import Plan
from jaxmal.models.surveillance import SurveillanceModel
from jaxmal.scenarios.comparison import Scenarios, compare_plans
from jaxmal.scenarios.ensembles import ensemble
from jaxmal.scenarios.optimisation import Allocation, optimise
from jaxmal.scenarios.plan_file import load_plans
from jaxmal.scenarios.sensitivities import Sensitivity, fit_sensitivity, model_sensitivity

__all__ = [
    "Allocation",
    "CaseManagement",
    "DrugRounds",
    "Feeding",
    "LarvalControl",
    "Nets",
    "Plan",
    "Scenarios",
    "Sensitivity",
    "Spraying",
    "SurveillanceModel",
    "Vaccination",
    "compare_plans",
    "ensemble",
    "fit_sensitivity",
    "load_plans",
    "model_sensitivity",
    "optimise",
]
