"""The manual's code runs: each page's Python blocks, and the jaxmal commands in its shell blocks."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from jaxmal import write_report

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    found = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(kind, code) for kind, code in found if kind == "python" or re.search(r"^jaxmal ", code, re.MULTILINE)]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, example_file, example_fit, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copy(example_file, "cases.csv")
    write_report(example_fit, example_fit.save("out"))
    namespace = {"__name__": "__main__"}
    for kind, code in blocks(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("jaxmal "):
                command, _, target = line.partition(" > ")
                done = run(*shlex.split(command, comments=True)[1:])
                assert done.code == 0, f"{line}\n{done.err}"
                if target:
                    Path(target.split()[0]).write_text(done.out, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]
