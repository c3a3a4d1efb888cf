"""Many runs at once, and the comparison of plans."""

from jaxmal.scenarios.ensembles import ensemble

__all__ = ["ensemble"]
