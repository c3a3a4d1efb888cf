"""Chap's two entry points, `train` and `predict`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmal._files import write_text

from .options import read_configuration, read_model
from .prediction import samples_for
from .tables import places_to_predict, read_table


def train(train_data: Path, model: Path, model_config: Path) -> None:
    """Check the data and keep the options. A fit made now would be stale: each prediction has a longer history."""
    options = read_configuration(model_config)
    read_table(train_data, options.covariates, has_cases=True)
    write_text(model, options.model_dump_json(indent=2))


def predict(model: Path, historic_data: Path, future_data: Path, out_file: Path) -> None:
    """Fit each place to its history, and write samples for the rows of the future file, in their order."""
    options = read_model(model)
    history = read_table(historic_data, options.covariates, has_cases=True)
    future = read_table(future_data, options.covariates, has_cases=False)
    names = [f"sample_{index}" for index in range(options.samples)]
    samples = []
    warnings = []
    for place in places_to_predict(history, future, options.covariates):
        draws, notes = samples_for(place, options)
        samples.append(pd.DataFrame(draws.T.astype(np.float64), place.wanted.index, names))
        for note in notes:
            warnings.append(f"Warning: {place.series.location}: {note}\n")
            sys.stderr.write(warnings[-1])
    table = future[["time_period", "location"]].join(pd.concat(samples))
    # Not `write_csv`: Chap matches locations by their exact text, so they must not be escaped for spreadsheets.
    write_text(out_file, table.to_csv(index=False, float_format="%.0f", lineterminator="\n"))

    # Chap shows a model's output only when it fails, or in its debug log.
    warnings_file = out_file.with_suffix(".warnings.txt")
    if warnings:
        write_text(warnings_file, "".join(warnings))
    else:
        warnings_file.unlink(missing_ok=True)
