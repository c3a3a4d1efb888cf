"""`Fit`, the posterior draws that inference returns, and `load_fit`, which opens a saved one."""

import contextlib
import copy
import functools
import json
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxmal._errors import ConvergenceWarning, InputError, unknown_name
from jaxmal._files import PathLike
from jaxmal._runtime import in_float64
from jaxmal._types import Array
from jaxmal.inference.results import storage
from jaxmal.inference.surveillance.continuation import Continuation
from jaxmal.inference.surveillance.fitted import StoredDraws
from jaxmal.inference.surveillance.parameters import declared_defaults, declared_parameters
from jaxmal.inference.surveillance.settings import Settings, as_saved
from jaxmal.inference.surveillance.timeline import Timeline
from jaxmal.models.dimensions import Layout, whole_name
from jaxmal.models.flows import FlowModel
from jaxmal.posterior.diagnostics import inference_data
from jaxmal.posterior.identifiability import is_informed
from jaxmal.posterior.priors import Prior
from jaxmal.reader.joint import JointSeries
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.delays.past import End

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.figure import Figure


class Fit:
    """Draws from a posterior, with the data and settings that gave them. `fit` and `load_fit` return one.

    In a notebook it shows as a table of its estimates.

    Args:
        tree: The groups of posterior.nc. To open a saved fit, use `load_fit`.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree
        self._summary = json.loads(tree.attrs["summary"])
        self._stored_settings = json.loads(tree.attrs["settings"])
        self._settings: Settings | None = None  # validated when first needed, by `settings_of`
        self.fitted_problem: Any = None  # set by `fit_model`, for forecasts

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fitted_problem": None}  # it holds the user's functions, which may not pickle

    def __repr__(self) -> str:
        r0 = self._summary["parameters"].get("R0")
        words = [repr(self.data.location)]
        words += [f"R0 {r0['median']:.3g} (90%: {r0['q05']:.3g} to {r0['q95']:.3g})"] if r0 else []
        return f"<Fit {', '.join(words)}, {'converged' if self.converged else 'NOT CONVERGED'}>"

    @functools.cached_property
    def idata(self) -> Any:
        """For ArviZ: prior, posterior, posterior predictive, log likelihood, sampler statistics and the data."""
        return inference_data(self._tree)

    @functools.cached_property
    def data(self) -> CaseSeries | JointSeries:
        """What was fitted: one series of counts, or the rows of a joint fit."""
        return storage.series_from(self._tree)

    @property
    def series(self) -> CaseSeries:
        """The counts that were fitted."""
        if isinstance(self.data, JointSeries):
            raise InputError("This needs a fit to one series of counts. For this fit use `table`, `fitted` or `plot`.")
        return self.data

    @property
    def evidence(self) -> pd.DataFrame | None:
        """The surveys that were fitted with the counts."""
        return storage.evidence_from(self._tree)

    @functools.cached_property
    def priors(self) -> dict[str, Prior]:
        """The prior of each parameter, by name."""
        return {name: Prior(**table) for name, table in self._stored_settings["priors"].items()}

    @property
    def converged(self) -> bool:
        """Whether the fit passed its checks. If not, do not rely on its numbers."""
        return bool(self._summary["diagnostics"]["converged"])

    def summary(self) -> dict[str, Any]:
        """The estimates, the diagnostics and an account of the data.

        Returns:
            The content of summary.json.
        """
        return copy.deepcopy(self._summary)

    def table(self) -> pd.DataFrame:
        """The estimates as a table.

        Returns:
            A row for R0 and for each parameter, with the `median` and the 90% interval from `q05` to `q95`.
        """
        rows = self._summary["parameters"]
        informed = [is_informed(row["contraction"], row["q05"], row["q95"]) for row in rows.values()]
        return pd.DataFrame.from_dict(rows, orient="index").assign(informed=informed)  # older fits had a laxer rule

    def draws(self, name: str, group: str = "posterior") -> np.ndarray:
        """A quantity's draws, all chains down the first axis. A fixed parameter repeats its value.

        Args:
            name: A parameter, an element such as "m[Pemba]", "R0", or a quantity by period such as "expected".
            group: "posterior", "prior" or "posterior_predictive".

        Returns:
            A row for each draw, and a column for each period or label if the quantity has any.
        """
        dataset = self._tree[group]
        if name in dataset.data_vars:
            values = dataset[name].to_numpy()
            return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
        if name in self.priors and self.priors[name].is_fixed:
            return np.full(dataset.sizes["chain"] * dataset.sizes["draw"], self.priors[name].arguments[0])
        if (whole := whole_name(name)) in dataset.data_vars:
            array = dataset.data_vars[whole]
            coords = {str(dim): tuple(array[dim].to_numpy()) for dim in array.dims[2:]}
            return self.draws(whole, group)[:, *Layout({whole: tuple(coords)}, coords).select(name)[1]]
        fixed = [known for known, prior in self.priors.items() if prior.is_fixed]
        raise unknown_name(f"quantity of the {group}", name, [*map(str, dataset.data_vars), *fixed])

    def fitted(self) -> pd.DataFrame:
        """Each period's count beside its posterior predictive median and 90% interval.

        Returns:
            The content of fitted.csv: `start`, `end`, `cases`, `median`, `q05` and `q95`. A joint fit also has each
            row's `series` and `label`, and for a share the people `tested`, of whom `cases` were positive.
        """
        return with_intervals(storage.rows_of(self.data), self.draws("cases", "posterior_predictive"))

    def plot(self) -> "Figure":
        """Draw the reported cases against the fit's median and its 50% and 90% intervals.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from jaxmal._notebook import fit_figure, panels_figure

        if isinstance(self.data, JointSeries):
            return panels_figure(self.fitted())
        return fit_figure(self.series, self.draws("cases", "posterior_predictive"), self.converged)

    @in_float64
    def model(self, draw: int | Array) -> FlowModel:
        """The fitted model at one draw, to simulate on from `state(draw)`. Day 0 is the end of the data.

        Its mosquito density `m`, and any temperature and imports, are functions of time. They follow the draw through
        the data, and then go on with its season and no new shocks.

        Args:
            draw: A row of `draws`. It may be traced, as under `jax.vmap`.

        Returns:
            A `SurveillanceModel`, or an instance of your own class if you fitted one.
        """
        warn_unless_converged(self)
        return self._continuation.model(draw)

    @in_float64
    def state(self, draw: int | Array) -> End:
        """One draw's state at the end of the data, with all who are then waiting in a latency.

        Args:
            draw: A row of `draws`. It may be traced, as under `jax.vmap`.

        Returns:
            The start for `simulate`, in the form of a run's `end`. Its `state` holds the value of each state by name.
        """
        return self._continuation.state(draw)

    @functools.cached_property
    def _continuation(self) -> Continuation:
        if not is_surveillance(self):
            raise InputError(
                "A result of fit_model does not hold your model. Give `model.replace` the values in `fit.draws`, and "
                "simulate from your own initial state."
            )
        with jax.ensure_compile_time_eval():  # the result is kept, so it must hold no tracer
            return Continuation.of(self.series, settings_of(self), stored_draws(self))

    def numpyro_model(self) -> "Callable[[], dict[str, jax.Array]]":
        """The model and counts of this fit as a NumPyro model function, for your own kernel, SVI or further terms.

        Call `numpyro.enable_x64()` first. The one latent site, `coordinates`, is rescaled so that its posterior is
        close to a standard normal, and the counts are the observed site `cases`. It cannot draw from the prior,
        which is in `draws(name, "prior")`.

        Returns:
            A function of no arguments. It records as deterministic sites, and returns by name, each estimated
            parameter, `R0`, `R0_by_year` and, by period, `expected`, `prevalence` and `R_effective`.
        """
        from jaxmal.inference.numpyro_model import numpyro_model

        return numpyro_model(self.series, settings_of(self, "numpyro_model"), self.evidence)

    def _repr_html_(self) -> str:
        from jaxmal._notebook import html_table

        summary = self._summary
        table = self.table().rename_axis("parameter").reset_index()
        table = table[~table["fixed"] | (table["parameter"] == "R0")]
        shown = table[["parameter", "median", "q05", "q95", "informed", "prior"]]
        notes = ["q05 to q95 is the 90% interval. Where informed is False, the estimate rests largely on the prior."]
        if "fever_reporting" in summary["parameters"]:
            notes.append("The share of cases reported is fever_reporting; reporting is a parameter of the method.")
        if summary["method"] == "fast":
            notes.append("The fast method is an approximation.")
        verdict = "converged" if self.converged else "NOT CONVERGED, so do not rely on these numbers"
        title = f"Fit of {self.data.location}: {verdict}"
        return html_table(title, shown, [*notes, *summary["diagnostics"]["problems"], *summary["data"]["warnings"]])

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write summary.json, fitted.csv and posterior.nc. The last holds all that `load_fit` needs.

        Args:
            folder: Where to write them. It is made if need be.
            overwrite: Whether to replace a fit that is there, with its results, instead of refusing. A file that
                jaxmal did not write, or that has changed since, is never replaced.

        Returns:
            The folder.
        """
        tree = storage.packed(self._tree) if self._stored_settings.get("shared") else self._tree
        return storage.write(tree, self._summary, self.fitted(), folder, overwrite)


def with_intervals(rows: pd.DataFrame, draws: np.ndarray) -> pd.DataFrame:
    """Add the median and the 90% interval of each row's draws. Each is one of the draws, so that counts stay whole."""
    median, low, high = np.quantile(draws, [0.5, 0.05, 0.95], axis=0, method="inverted_cdf")
    return rows.assign(median=median, q05=low, q95=high)


def is_surveillance(fit: Fit) -> bool:
    """Whether the fit comes from `fit`, and not from `fit_model`."""
    return bool(fit._tree.attrs["model"] == storage.SURVEILLANCE)


def save_or_rescue(fit: Fit, folder: Path, overwrite: bool) -> None:
    """Save a fit. If `folder` has filled up or been taken, save it in a temporary one that the error names."""
    try:
        fit.save(folder, overwrite=overwrite)
    except (InputError, OSError) as error:
        rescue = ""
        with contextlib.suppress(InputError, OSError):  # that disk may be full too
            rescued = fit.save(tempfile.mkdtemp(prefix="jaxmal-fit-"))
            rescue = f" The fit is saved in {rescued} instead: move that folder to keep it."
        raise InputError(f"{error}{rescue}") from None


def load_fit(folder: PathLike, *, model: type[FlowModel] | None = None) -> Fit:
    """Open a saved fit.

    Args:
        folder: What `Fit.save` or `jaxmal fit --out` wrote, or the posterior.nc in it.
        model: For a fit of your own `FlowModel`, that class. Without it the fit opens, but cannot be run on.

    Returns:
        The fit, as it was saved.
    """
    path = storage.posterior_path(folder)
    with storage.refusing_damage(path):
        fit = Fit(storage.read(path))
        fit.data  # noqa: B018  (older fits have no checksum of their text, so all of it is parsed here)
    if model is not None:
        _require_fitted_model(fit, model, folder)
        attach_model(fit, model)
    return fit


def _require_fitted_model(fit: Fit, model: type[FlowModel], folder: PathLike) -> None:
    own = settings_of(fit, "model=").own_model
    if own is None or own.name != getattr(model, "__name__", None):
        raise InputError(f"The fit in {folder} is of {own.name if own else 'the built-in model'}. Give that, or none.")
    if removed := set(own.words) - set(declared_parameters(model)):
        raise InputError(f"{own.name} was fitted with {', '.join(sorted(removed))}. Restore that, or fit again.")
    if added := set(declared_parameters(model)) - set(own.words) - set(declared_defaults(model)):
        raise InputError(f"{own.name} was fitted without {', '.join(sorted(added))}. Give it a default, or fit again.")


def attach_model(fit: Fit, model: type[FlowModel]) -> None:
    """Give a fit the user's own model class, which no file can hold."""
    fit._settings = as_saved(fit._stored_settings, model)


def warn_unless_converged(fit: Fit) -> None:
    if not fit.converged:
        warnings.warn(
            "The fit did not converge, so what follows from it is unreliable.", ConvergenceWarning, stacklevel=4
        )


def tree_of(fit: Fit) -> xr.DataTree:
    """Return the groups of a fit's posterior.nc."""
    return fit._tree


def id_of(fit: Fit) -> str:
    """Return the identifier by which a result knows its fit."""
    return storage.fit_id(fit._tree)


def settings_of(fit: Fit, purpose: str = "This") -> Settings:
    """Return the completed settings of a fit of the surveillance model. The refusal of any other names `purpose`."""
    if not is_surveillance(fit):
        raise InputError(f"{purpose} needs a fit of the surveillance model, from `jaxmal fit` or jaxmal.fit.")
    if fit._settings is None:
        fit._settings = as_saved(fit._stored_settings)
    return fit._settings


def parameter_draws(fit: Fit) -> dict[str, np.ndarray]:
    """Return the draws of every parameter of the fit's model, including any added since the fit was saved."""
    count = len(fit.draws("expected"))
    priors = settings_of(fit).priors.items()
    return {name: np.full(count, prior.arguments[0]) if prior.is_fixed else fit.draws(name) for name, prior in priors}


def stored_draws(fit: Fit, count: int | None = None) -> StoredDraws:
    """Return `count` evenly spaced draws, or all, as what the fit's model runs on. Call it in double precision."""
    density = fit.draws("density")
    rows = np.arange(len(density)) if count is None else np.arange(count) * len(density) // count
    values = {name: column[rows] for name, column in parameter_draws(fit).items()}
    saved = fit._tree["posterior"].data_vars
    latent = [fit.draws(name)[rows] if name in saved else np.zeros((len(rows), 0)) for name in StoredDraws._fields[2:]]
    draws = StoredDraws(values, np.log(density[rows]), *latent)
    return draws.with_imports(Timeline.of(fit.series, settings_of(fit)), density.shape[1], np.zeros)
