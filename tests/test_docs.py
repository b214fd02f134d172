import re
import shlex
import sys

import pytest
from support import ROOT

from jaxra.cli.commands import COMMANDS
from jaxra.cli.parsing import parse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page, language):
    pattern = rf"(?<!<!-- not run -->\n)^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in examples(page, "python"):
        exec(code, names)
        printed = capsys.readouterr().out
        assert re.search(r"\d", printed)
        assert "nan" not in printed.split()


def test_commands_have_valid_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_module.py").write_text(examples(ROOT / "docs" / "extending.md", "python")[0], "utf-8")
    (tmp_path / "ues.csv").write_text("gain_db\n5\n")
    lines = [line for page in PAGES for code in examples(page, "sh") for line in code.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxra ")]
    assert {name for name, *_ in commands} == set(COMMANDS)
    for name, *arguments in commands:
        assert parse(name, COMMANDS[name], arguments) is not None


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
