"""The user's options: from Chap's configuration file into the model file, and back."""

from pathlib import Path
from typing import Any, Literal

import pydantic
import yaml

from jaxmal._errors import InputError, unknown_name
from jaxmal._files import read_settings, require_shallow, too_deep
from jaxmal.forecasting.forecasts import DEFAULT_DRAWS
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.posterior.options import Strict, validated

USER_OPTIONS = ("disease", "method", "samples", "seed")


class ChapOptions(Strict):
    """The defaults repeat MLproject's, because Chap does not pass those on."""

    format_version: Literal[1] = 1
    disease: str = "falciparum"
    method: str = "fast"
    samples: int = pydantic.Field(500, ge=1, le=DEFAULT_DRAWS)
    seed: int = 0
    covariates: tuple[str, ...] = ()

    def settings(self, origin: str = "") -> Settings:
        """The settings of each fit. Its covariates are those that its series holds."""
        return validated(Settings, {"disease": self.disease, "method": self.method, "seed": self.seed}, origin)


def read_configuration(path: Path) -> ChapOptions:
    try:
        content = yaml.safe_load(path.read_bytes()) or {}
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    except RecursionError:
        raise too_deep(path) from None
    require_shallow(content, path)
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold named settings, such as user_option_values.")
    values = content.get("user_option_values") or {}
    covariates = content.get("additional_continuous_covariates") or []
    if not isinstance(values, dict) or not isinstance(covariates, list):
        raise InputError(f"{path}: make user_option_values a map, and additional_continuous_covariates a list.")
    for name in values:
        if name not in USER_OPTIONS:
            raise InputError(f"{path}: {unknown_name('option', name, USER_OPTIONS)}")
    # The population is in every fit already.
    drivers = [name for name in dict.fromkeys(map(str, covariates)) if name != "population"]
    for name in {"time_period", "period", "location", "disease_cases"}.intersection(drivers):
        raise InputError(f"{path}: {name} cannot be a covariate. Remove it from additional_continuous_covariates.")
    return _checked(values | {"covariates": drivers}, path)


def read_model(path: Path) -> ChapOptions:
    return _checked(read_settings(path), path)


def _checked(given: dict[str, Any], path: Path) -> ChapOptions:
    options = validated(ChapOptions, given, str(path))
    options.settings(str(path))
    return options
