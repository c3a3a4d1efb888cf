"""Plain-text tables for the terminal, and the results of a sensitivity analysis as one."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxmal.sensitivity.summary import Sensitivity

NEGLIGIBLE = 1e-12  # a smaller elasticity is shown as 0
INPUT_SOURCES = {"prior": "the prior", "posterior": "the posterior", "ranges": "the ranges given"}
INDEX_NAMES = {"first": "Sobol, first order", "total": "Sobol, total", "derivative": "derivative-based"}
_NEAR_THRESHOLD = 20  # an endemic elasticity above this gets a caution


def aligned(rows: list[list[str]], numeric: tuple[int, ...]) -> list[str]:
    """Format `rows` as lines of aligned columns, with the `numeric` ones set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(widths[at]) if at in numeric else cell.ljust(widths[at]) for at, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def printable(text: str) -> str:
    """Replace control characters with spaces, so that a name from a file cannot drive the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def ranked_by_size(elasticities: dict[str, Any]) -> list[str]:
    """Return the parameters in order of mean absolute elasticity, the largest first."""
    sizes = {name: round(float(np.mean(np.abs(np.nan_to_num(values)))), 9) for name, values in elasticities.items()}
    return sorted(sizes, key=lambda name: -sizes[name])


def _signed(value: float) -> str:
    if not np.isfinite(value):
        return "n/a"
    if abs(value) < NEGLIGIBLE:
        return "0"
    digits = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 3
    return f"{value:+.{digits}f}"


def _elasticity_rows(found: "Sensitivity") -> list[list[str]]:
    """Return a header and a row for each parameter. For a fit, each result has a second column for its interval."""

    def results(level: float) -> dict[str, dict[str, float]]:
        quantile = found.quantile(level)
        shown = list(found.endemic)[: 2 if found.has_draws else 3]
        columns = {"R0": quantile["R0"]} | {f"endemic {name}": quantile["endemic"][name] for name in shown}
        if found.through_time and not found.has_draws:
            name, curves = next(iter(quantile["through_time"].items()))
            columns[f"{name}, day {found.times[-1]:g}"] = {parameter: curve[-1] for parameter, curve in curves.items()}
        return columns

    median, low, high = (results(level) for level in (0.5, 0.05, 0.95))
    header = [""]
    rows = {name: [name] for name in ranked_by_size(median["R0"])}
    for title in median:
        header += [title, ""] if found.has_draws else [title]
        for name, row in rows.items():
            row.append(_signed(median[title][name]))
            if found.has_draws:
                least = _signed(low[title][name])
                most = _signed(high[title][name])
                row.append("" if least == most else f"({least} to {most})")
    return [header, *rows.values()]


def sensitivity_text(found: "Sensitivity") -> str:
    """Return the elasticities as a table, followed by the global indices if there are any."""
    header, *rows = _elasticity_rows(found)
    without_effect = [row[0] for row in rows if set(row[1:]) <= {"0", ""}]
    rows = [row for row in rows if row[0] not in without_effect]
    numeric = tuple(range(1, len(header), 2 if found.has_draws else 1))

    lines = ["Elasticities: the per cent change in each result for one per cent more of a parameter."]
    if found.has_draws:
        lines.append("Posterior medians and 90% intervals, at the time-averaged coefficients.")
    lines += ["", *aligned([header, *rows], numeric)]
    if without_effect:
        lines += ["", f"No effect on these: {', '.join(without_effect)}."]
    endemic = next(iter(found.quantile(0.5)["endemic"].values()), None)
    if endemic is None:
        lines += ["", "There is no steady endemic state."]
    elif max(map(abs, endemic.values())) > _NEAR_THRESHOLD:
        lines += ["", "The endemic state is close to a threshold, so its elasticities hold for tiny changes only."]

    if found.over:
        order = sorted(found.indices, key=lambda name: -found.indices[name]["first"])
        rows = [[name, *(f"{found.indices[name][kind]:z.3f}" for kind in INDEX_NAMES)] for name in order]
        lines += ["", f"Global indices of log R0 over {INPUT_SOURCES[found.over]}, as shares of its variance.", ""]
        lines += aligned([["", *INDEX_NAMES.values()], *rows], numeric=(1, 2, 3))
    if found.over == "posterior":
        lines += ["", "Density follows the other parameters as the counts require, and m is what they leave of it."]
    return "\n".join(lines)
