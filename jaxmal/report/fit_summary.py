"""The summary of a fit that the terminal shows."""

from jaxmal.inference.results.result import Fit
from jaxmal.posterior.diagnostics import HEADLINE
from jaxmal.report import markup
from jaxmal.report.sections.common import burden_of, is_method_only, is_surveillance, meaning
from jaxmal.report.sections.posterior import verdicts
from jaxmal.report.terminal import aligned, printable

_ALSO_SHOWN = ("R0_periodic", "R0_without_immunity", "EIR", "fever_reporting")
_PREVALENCES = {
    "prevalence": "share of people who are infectious",
    "prevalence_2_10": "share of children aged 2 to 10 with parasites, by microscopy",
}


def terminal_summary(fit: Fit) -> str:
    """Return a fit's main estimates as a table, followed by whether it converged."""
    summary = fit.summary()
    labels = verdicts(fit)
    data = summary["data"]
    diagnostics = summary["diagnostics"]
    rows = [["", "median", "90% interval", "rests on", ""]]
    for name, row in summary["parameters"].items():
        is_shown = name in (*HEADLINE, *_ALSO_SHOWN) if is_surveillance(fit) else (name == "R0" or not row["fixed"])
        if is_shown and not is_method_only(fit, name):
            ends = "" if row["fixed"] else markup.span(row)
            rows.append([name, markup.number(row["median"]), ends, labels[name], meaning(fit, name)])
    if is_surveillance(fit) and (found := burden_of(fit)["prevalence"]):
        words = f"{_PREVALENCES[found['name']]}, since {markup.date(found['start'], fit.series.frequency)}"
        rows.append([found["name"], markup.number(found["median"]), markup.span(found), "", words])
    lines = [
        f"{printable(summary['location'])}: {markup.count(data['cases'])} cases in {data['observed']:,} "
        f"{markup.period_noun(fit.series)}s, {markup.dates(fit.series)}",
        "",
        *aligned(rows, numeric=(1,)),
        "",
    ]
    if past := summary.get("endemicity", {}).get("past"):
        averted = past["averted"]
        share = past["share_averted"]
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
