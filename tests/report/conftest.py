import html
import json
import re

import pytest

from jaxmal.inference.results.result import Fit, tree_of
from jaxmal.report.page import report_html


@pytest.fixture
def variant(example_fit):
    """The example fit after `edit(tree, summary, settings)`, which changes copies in place."""

    def make(edit):
        tree = tree_of(example_fit).copy(deep=True)
        summary, settings = (json.loads(tree.attrs[name]) for name in ("summary", "settings"))
        edit(tree, summary, settings)
        tree.attrs |= {"summary": json.dumps(summary), "settings": json.dumps(settings)}
        return Fit(tree)

    return make


@pytest.fixture
def read():
    """The words of a fit's report by section. "top" is what comes before the contents."""

    def words(markup):
        return " ".join(
            html.unescape(re.sub(r"</?(b|code|a)\b[^>]*>|(<[^>]+>)", lambda tag: " " * bool(tag[2]), markup)).split()
        )

    def sections(fit, folder=None):
        page = report_html(fit, folder)
        found = {name: words(body) for name, body in re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.S)}
        return {"top": words(page[page.index("<main>") : page.index("<nav")])} | found

    return sections
