"""The short table that a fit leaves in the terminal."""

from jaxmal.inference.results.result import Fit
from jaxmal.posterior.diagnostics import HEADLINE
from jaxmal.report import markup
from jaxmal.report.sections.draws import is_surveillance, meaning
from jaxmal.report.sections.parameters import verdicts

_FURTHER = ("R0_periodic", "R0_without_immunity", "EIR")


def aligned(rows: list[list[str]], numeric: tuple[int, ...]) -> list[str]:
    """`rows` as lines of columns, with the `numeric` ones set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(widths[at]) if at in numeric else cell.ljust(widths[at]) for at, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def printable(text: str) -> str:
    """A name from a file, without characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def terminal_summary(fit: Fit) -> str:
    summary, labels = fit.summary(), verdicts(fit)
    data, diagnostics = summary["data"], summary["diagnostics"]
    rows = [["", "median", "90% interval", "rests on", ""]]
    for name, row in summary["parameters"].items():
        if name in (*HEADLINE, *_FURTHER) if is_surveillance(fit) else name == "R0" or not row["fixed"]:
            ends = "" if row["fixed"] else markup.span(row)
            rows.append([name, markup.number(row["median"]), ends, labels[name], meaning(fit, name)])
    lines = [
        f"{printable(summary['location'])}: {markup.count(data['cases'])} cases in {data['observed']:,} "
        f"{markup.period_noun(fit.series)}s, {markup.dates(fit.series)}",
        "",
        *aligned(rows, numeric=(1,)),
        "",
    ]
    if past := summary.get("endemicity", {}).get("past"):
        averted, share = past["averted"], past["share_averted"]
        lines.append(
            f"The past campaigns averted {markup.count(averted['median'])} cases ({markup.count(averted['q05'])} to "
            f"{markup.count(averted['q95'])}), or {markup.percent(share['median'])} of those since they began."
        )
    if not diagnostics["converged"]:
        lines.append(f"NOT CONVERGED: {'; '.join(diagnostics['problems'])}. Do not rely on these numbers.")
    elif summary["method"] == "nuts":
        lines.append(
            f"Converged: {diagnostics['draws']:,} draws in {diagnostics['chains']} chains, "
            f"{diagnostics['divergences']} divergent."
        )
    if (carried := diagnostics.get("carried_draws")) is not None:
        afresh = "The earlier fit's draws could not be carried over, so this is a fresh fit."
        lines.append(f"{carried:,} draws were carried over from the earlier fit, reweighted." if carried else afresh)
    if summary["method"] == "fast":
        lines.append("The fast method is an approximation. Confirm what matters with --method nuts.")
    return "\n".join(lines)
