"""The manual, as its fenced examples, headings and links."""

import re
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

from tests.harness.release import file_at

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]


class Example(NamedTuple):
    """One shell command, or one whole block in another language."""

    page: str
    language: str
    text: str
    file_name: str | None = None  # if the reader is told to save it

    @property
    def promised(self):
        """What its comments say that it prints."""
        return re.findall(
            r"print\(.*\)  # (.*)" if self.language == "python" else r"# prints (.*)", self.text
        )


@cache
def tokens_of(page, release=None):
    text = file_at(release, page) if release else (ROOT / page).read_text()
    return MarkdownIt().enable("table").parse(text)


@cache
def examples_of(page, release=None):
    found, tokens = [], tokens_of(page, release)
    for at, token in enumerate(tokens):
        if token.type not in ("fence", "code_block"):
            continue
        if token.info == "sh":
            found += [Example(page, "sh", command) for command in _commands_in(token.content)]
        elif token.info == "console":
            found += [Example(page, "sh", command) for command in re.findall(r"(?m)^\$ (.*)", token.content)]
        else:
            saved = re.search(r"Save this as `(.*)`:$", tokens[at - 2].content)
            found.append(Example(page, token.info, token.content, saved and saved[1]))
    return found


def anchors_of(page):
    """As GitHub makes them."""
    found, tokens = [], tokens_of(page)
    for at, token in enumerate(tokens):
        if token.type == "heading_open":
            found.append(re.sub(r"[^\w -]", "", tokens[at + 1].content.lower()).replace(" ", "-"))
    return {f"{name}-{n}" if (n := found[:at].count(name)) else name for at, name in enumerate(found)}


def links_of(page):
    parts = (part for token in tokens_of(page) for part in token.children or ())
    return [link for part in parts if (link := part.attrs.get("href") or part.attrs.get("src"))]


def _commands_in(script):
    """A command ends at the first line with which bash finds it whole."""
    command = ""
    for line in script.splitlines(keepends=True):
        command += line
        if line.endswith("\\\n") or subprocess.run(["bash", "-nc", command], capture_output=True).stderr:
            continue
        if command.strip():
            yield command.strip()
        command = ""
    assert not command, f"bash cannot read: {command}"
