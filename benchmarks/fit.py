"""`jaxmal fit` on real series, each as a whole process with an empty compilation cache and then a full one.

    python benchmarks/fit.py SERIES_FOLDER [FIT ...] [--seeds N] [--baseline CHECKOUT]

A CHECKOUT of another commit is timed in turn with this one. The draws that a fit needs vary twofold with its seed.
"""

import argparse
import itertools
import json
import tempfile
from pathlib import Path

import pandas as pd
from timings import ROOT, timed

HEADLINE = ("R0", "a", "e1", "e2", "tau1", "tau2", "reporting")
FITS = {
    "surat": "surat.csv",
    "surat-fast": "surat.csv --method fast",
    "surat-climate": "surat.csv --covariate rainfall --covariate humidity",
    "surat-long": "surat_long.csv",
    "chankhungu": "malawi_chankhungu.csv",
    "alikadam": "bangladesh_alikadam.csv",
    "dengzhou": "dengzhou_vivax.csv --disease vivax",
    "korea": "korea_vivax.csv --disease vivax --population 3000000",  # assumed: the file states no population
    "yap": "yap_zika.csv --disease zika --period onset_date --cases value --population 7391",
}


def row(arguments: list, cache: Path, source: Path, folder: Path) -> str:
    out = Path(tempfile.mkdtemp(dir=cache.parent))
    cost = timed(["-m", "jaxmal", "fit", *arguments, "--out", out], cache, source, folder)
    summary = json.loads((out / "summary.json").read_text())
    r0, about = summary["parameters"]["R0"], summary["diagnostics"]
    ess = about.get("effective_draws") or pd.DataFrame(summary["parameters"]).loc["ess_bulk", list(HEADLINE)].min()
    interval = "{median:.2f} ({q05:.2f}–{q95:.2f})".format(**r0)
    return (
        f"{cost.wall:.1f} | {cost.cpu:.1f} | {cost.gigabytes:.2f} | {interval} "
        f"| {'yes' if about['converged'] else 'NO'} | {about['draws']} | {ess:.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("fits", nargs="*", metavar="FIT", help=f"by default the first of: {', '.join(FITS)}")
    parser.add_argument("--seeds", type=int, default=1, help="for the warm runs")
    parser.add_argument("--baseline", type=Path, metavar="CHECKOUT")
    given = parser.parse_args()
    sources = {"": ROOT} | ({", baseline": given.baseline.resolve()} if given.baseline else {})
    runs = [("cold", 0), *(("warm", seed) for seed in range(given.seeds))]
    print("| Fit | Cache | Seed | Wall (s) | CPU (s) | GB | R0 (90%) | Converged | Draws | ESS |\n" + "|---" * 10 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name, (state, seed), label in itertools.product(given.fits or ["surat"], runs, sources):
            arguments = [*FITS[name].split(), "--seed", seed]
            figures = row(arguments, Path(scratch, name + label), sources[label], given.folder)
            print(f"| {name}{label} | {state} | {seed} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
