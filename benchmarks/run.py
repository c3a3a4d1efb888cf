"""Every benchmark, one after another, on an otherwise idle machine: python benchmarks/run.py SERIES_FOLDER

The folder holds the real series that docs/performance.md lists.
"""

import subprocess
import sys
import tempfile
from pathlib import Path


def main(folder: Path, country: Path) -> int:
    scripts = {
        "fit": [folder],
        "samplers": [folder],
        "solvers": [],
        "ensemble": [],
        "patches": [],
        "fusing": [],
        "timings": ["all"],
        "places": [folder / "bangladesh_panel.csv", "--pool", "--out", country],
        "national_plans": [country],
        "devices": ["cpu"],
        "reading": [],
    }
    failures = 0
    for name, arguments in scripts.items():
        print(f"\n## {name}\n", flush=True)
        failures += subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *arguments]).returncode != 0
    return failures


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(sys.argv[1]), Path(scratch, "country")) if len(sys.argv) == 2 else __doc__)
