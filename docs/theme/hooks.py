"""What the site has beyond the Markdown pages: the references of the commands and the API, and rendered equations."""

import html
import json
import re
from pathlib import Path

import typer
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxmal
from jaxmal.cli import app

OVERVIEW = Path(__file__).parents[1] / "api.md"
PUBLIC_API = Path(__file__).parents[2] / "tests" / "data" / "public_api.json"


def api_topics() -> dict[str, list[str]]:
    """The public names by topic, from the table of api.md."""
    rows = re.findall(r"^\| ([^|`]+) \| (`.+?`) \| \[", OVERVIEW.read_text(encoding="utf-8"), re.MULTILINE)
    topics = {topic: re.findall(r"`(\w+)`", names) for topic, names in rows}
    if missing := set(jaxmal.__all__).difference(*topics.values()):
        raise PluginError(f"Add these public names to the table of docs/api.md: {', '.join(sorted(missing))}")
    return topics


def path_of(topic: str) -> str:
    return f"api/{re.sub(r'[^a-z0-9]+', '-', topic.lower())}.md"


def identifier(name: str) -> str:
    return f"jaxmal.{name}"


def reference_entry(name: str) -> str:
    """The mkdocstrings directive for a public name. A class lists only its public members."""
    recorded = json.loads(PUBLIC_API.read_text(encoding="utf-8"))
    members = [key.removeprefix(f"{name}.") for key in recorded if key.startswith(f"{name}.")]
    return f"::: {identifier(name)}\n    options:\n      members: {json.dumps(members)}"


def commands_page() -> str:
    parts = ["# Commands", "`jaxmal NAME --help` prints the same."]
    for name, command in typer.main.get_command(app).commands.items():
        context = command.make_context(f"jaxmal {name}", [], resilient_parsing=True, terminal_width=92)
        parts += [f"## jaxmal {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts)


def on_config(config: MkDocsConfig) -> None:
    reference = next(part["Reference"] for part in config.nav if "Reference" in part)
    reference[-1]["The Python API"] += [{topic: path_of(topic)} for topic in api_topics()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "commands.md", content=commands_page()))
    for topic, names in api_topics().items():
        entries = "\n\n".join(reference_entry(name) for name in names)
        files.append(File.generated(config, path_of(topic), content=f"# {topic}\n\n{entries}"))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == OVERVIEW.name:
        for name in jaxmal.__all__:
            markdown = re.sub(rf"(?<=[|,] )`{name}`(?=,| \|)", f"[`{name}`][{identifier(name)}]", markdown)
    # Display equations are fenced in the pages, so that they keep their lines wherever the Markdown is read.
    return re.sub(r"^```math\n(.*?)^```", r"$$\n\1$$", markdown, flags=re.MULTILINE | re.DOTALL)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Browsers draw MathML themselves, so equations need no script."""

    def as_mathml(found: re.Match[str]) -> str:
        tex = html.unescape(found[2]).replace("{aligned}", "{align*}")
        tex = tex.replace("'", r"\text{′}")  # as a superscript, a prime is raised twice
        mathml = convert(tex, display="block" if found[1] == "div" else "inline")
        if unknown := re.search(r"\\[A-Za-z]+", mathml):
            raise PluginError(f"{page.file.src_uri}: cannot render {unknown[0]} in {tex}")
        return mathml

    return re.sub(r'<(div|span) class="arithmatex">(.*?)</\1>', as_mathml, content, flags=re.DOTALL)
