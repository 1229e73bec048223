"""The manual's examples and links stay true."""

import re
import shlex
from pathlib import Path

import duckdb
import pytest
import typer.main

from tests.support import log, write
from vista.cli.main import app, with_every
from vista.config.load import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(language, pages=PAGES):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.M | re.S)
    return [block for page in pages for block in pattern.findall(page.read_text())]


def test_every_command_has_real_flags_and_settings():
    lines = "".join(blocks("sh")).replace("\\\n", " ").splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("vista ")]
    commands += [words[words.index("--") + 1 :] for words in commands if "--" in words]
    assert len(commands) > 30
    for name, *words in map(with_every, commands):
        given = typer.main.get_command(app).commands[name].make_context(name, words).params
        load_config(overrides=given.get("overrides") or ())


def test_the_python_and_sql_examples_run(quick, brief_validation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("events.parquet", log(600))
    # test_walkthroughs.py runs the others, which need files of their own.
    pages = [page for page in PAGES if page.parent.name != "guides" and page.stem != "tutorial"]
    examples = sorted(blocks("python", pages), key=lambda code: "vista.run" not in code)
    assert len(examples) >= 4
    for code in examples:
        exec(code, {})
    (query,) = blocks("sql")
    assert len(duckdb.sql(query.replace("VERSION", "*")).fetchall()[0][1]) == 32


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / target if target else page).read_text()
        titles = (re.sub(r"[^\w -]", "", each) for each in re.findall("^#+ (.*)", text, re.M))
        assert anchor in {"", *(title.lower().replace(" ", "-") for title in titles)}, target
