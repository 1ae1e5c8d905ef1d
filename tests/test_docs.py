"""The manual's links lead somewhere, and its commands exist."""

import re
import shlex
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt
from typer.main import get_command

from sleepward.cli import app

ROOT = Path(__file__).parents[1]
README, INDEX = ROOT / "README.md", ROOT / "docs/README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
PROGRAM = get_command(app)
# At the start of a line or after a pipe, and perhaps inside Compose's container.
INVOCATION = re.compile(r"(?:^|\| )\s*(?:docker compose exec sleepward )?sleepward (.*)", re.M)
SHELL_OPERATOR = re.compile(r"[<>|&;]+")
MODULE = re.compile(r"python -m ((?:benchmarks|tests)(?:\.[a-z_]+)+)")
SOURCE_PATH = re.compile(r"(sleepward|stream_scoring|ingest|storage|tests)/(\w+/)*(\w+\.py)?")
CODE = ("fence", "code_block", "code_inline")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@cache
def tokens_of(page):
    blocks = MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))
    return [token for block in blocks for token in (block, *(block.children or ()))]


def anchors_of(page):
    """As GitHub makes them from headings."""
    tokens = tokens_of(page)
    headings = [tokens[n + 1].content for n, t in enumerate(tokens) if t.type == "heading_open"]
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def links(page):
    """Each link or image within the repository: its address, file and anchor."""
    for token in tokens_of(page):
        address = token.attrs.get("href") or token.attrs.get("src")
        if not address or (link := urlsplit(address)).scheme:
            continue
        target = page.parent / unquote(link.path) if link.path else page
        yield address, target.resolve(), unquote(link.fragment)


def not_linked_from(page, others):
    linked = {target for _, target, _ in links(page)}
    return [other for other in others if other.resolve() not in linked]


def broken_links(page):
    for address, target, anchor in links(page):
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            yield address


def invocations(page):
    for token in tokens_of(page):
        if token.type in CODE:
            yield from INVOCATION.findall(token.content.replace("\\\n", " "))


def missing_code(page):
    """The benchmarks, test helpers and source paths that a page names, but that do not exist."""
    for token in tokens_of(page):
        if token.type in CODE:
            for module in MODULE.findall(token.content):
                if not (ROOT / f"{module.replace('.', '/')}.py").exists():
                    yield module
            if SOURCE_PATH.fullmatch(token.content) and not (ROOT / token.content).exists():
                yield token.content


def unknown_words(line):
    command, takes_value = PROGRAM, False
    for word in shlex.split(line, comments=True):
        if SHELL_OPERATOR.fullmatch(word):
            return
        options = {name: p for p in command.params for name in (*p.opts, *p.secondary_opts)}
        flag, has_value, _ = word.partition("=")
        if takes_value or word == "--help":
            takes_value = False
        elif word.startswith("--"):
            if flag in options:
                takes_value = not (options[flag].is_flag or has_value)
            else:
                yield flag
        elif command.name == "run" and word == "COMMAND...":
            return
        elif names := getattr(PROGRAM if command.name == "run" else command, "commands", None):
            # `cluster run` is followed by any other command.
            if word not in names:
                yield word
                return
            command = names[word]


@each_page
def test_links_and_anchors_resolve(page):
    assert list(broken_links(page)) == []


@each_page
def test_commands_and_flags_exist(page):
    assert [(line, word) for line in invocations(page) for word in unknown_words(line)] == []


@each_page
def test_modules_and_paths_exist(page):
    assert list(missing_code(page)) == []


def test_the_readme_leads_to_the_index_and_the_index_to_every_page():
    assert not_linked_from(README, [INDEX]) == []
    assert not_linked_from(INDEX, set(PAGES) - {README, INDEX}) == []


def test_the_checks_notice_mistakes(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `real` heading\n\n"
        "[a](#a-real-heading) [b](page.md#none) ![c](none.png) `sleepward scor`\n\n"
        "`python -m benchmarks.none DATA` `tests/none.py` `tests/test_docs.py`\n\n"
        "    sleepward score FILE --scorer sadeh --fast > out --other\n"
        "    sleepward cluster run --site oak users add anna --rank admin  # --comment\n"
    )
    assert list(broken_links(page)) == ["page.md#none", "none.png"]
    found = [word for line in invocations(page) for word in unknown_words(line)]
    assert found == ["scor", "--fast", "--rank"]
    assert list(missing_code(page)) == ["benchmarks.none", "tests/none.py"]
    assert not_linked_from(page, [page, README]) == [README]
