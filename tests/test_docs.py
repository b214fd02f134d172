import doctest
import operator
import pydoc
import re
import shlex
import sys

import jax
import numpy as np
import pytest
import reference
from support import ROOT

import jaxra
from jaxra.cli import main
from jaxra.cli.commands import COMMANDS
from jaxra.cli.parsing import parse
from jaxra.docstrings import field_meanings
from jaxra.parameters import specs
from jaxra.protocols import BUILT_IN

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = (
    "simulate",
    "Scenario",
    "collisions",
    "detect",
    "difference",
    "sweep",
    "tune",
    "settle",
    "mix",
    "capacity",
    "sensitivity",
    "read_population",
    "step",
    "theory.irsa_threshold",
)
COLUMN = 78
"""Characters that fit beside the site's two menus on a laptop."""
WIDTH = 110
MOST_WORDS = 25_000
"""Outside the reference. Past this, a researcher no longer reads the manual through."""
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page, language):
    pattern = rf"(?<!<!-- not run -->\n)^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in examples(page, "python"):
        exec(code, names)
        printed = capsys.readouterr().out
        assert re.search(r"\d", printed)
        assert "nan" not in printed.split()
        if shown := re.search(
            rf"{re.escape(code)}```\n\n```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL
        ):
            assert_same_output(shown[1], printed)


def assert_same_output(shown, printed):
    """The same words, and the same estimates to within their errors."""
    estimate = r"(-?[\d.]+) ± ([\d.]+)"
    assert re.sub(r"[-\d.]", "", shown).split() == re.sub(r"[-\d.]", "", printed).split()
    (old, old_error), (new, new_error) = (
        np.array(re.findall(estimate, t), float).T for t in (shown, printed)
    )
    assert np.all(np.abs(old - new) <= 4.5 * np.hypot(old_error, new_error))


def test_the_readme_shows_what_its_first_command_prints(capsys):
    main(["simulate"])
    shown = examples(ROOT / "README.md", "text")[0]
    printed = capsys.readouterr().out
    assert_same_output(shown, printed)
    assert max(map(len, printed.splitlines())) <= COLUMN


@pytest.mark.parametrize("name", WITH_EXAMPLES)
@pytest.mark.slow
def test_a_docstrings_example_runs(name):
    text = operator.attrgetter(name)(jaxra).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"jax": jax, "jaxra": jaxra}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("page", reference.PAGES, ids=lambda page: page.name)
def test_a_reference_page_is_up_to_date(page):
    text = page.read_text("utf-8")
    assert reference.expand(text) == text, "run python docs/reference.py"


def test_the_reference_has_every_public_name_and_explains_every_field():
    text = "\n".join(page.read_text("utf-8") for page in reference.PAGES)
    for name in set(jaxra.__all__) - {"__version__"}:
        assert re.search(rf"^#+ .*{name}\b", text, re.MULTILINE), name
    for owner in (jaxra.Scenario, *BUILT_IN.values()):
        assert all(f"| `{name}` |" in text for name in specs(owner))
    assert not re.findall(r"^\| `\w+` .*\|  \|$", text, re.MULTILINE)
    assert "| `block_ms` | 10 | 0.001 to 10<sup>6</sup> |" in text


@pytest.mark.parametrize("name", ["UE", "Contest", "Result", "Scenario", "Step"])
def test_help_explains_each_field(name):
    shown = " ".join(pydoc.plain(pydoc.render_doc(getattr(jaxra, name))).replace("|  ", "").split())
    for field, meaning in field_meanings(getattr(jaxra, name)).items():
        assert f"{field}: {meaning.split()[0]}" in shown


@each_page
def test_no_table_scrolls_sideways(page):
    """A cell wraps at its spaces, so a table needs the longest word of each column, and some padding."""
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text("utf-8"), re.MULTILINE):
        text = re.sub(r"\]\([^)]*\)|</?sup>|[`*]|\\\|", "", table)
        columns = zip(*(line.split("|")[1:-1] for line in text.splitlines()), strict=True)
        assert sum(4 + max(map(len, " ".join(cells).split())) for cells in columns) <= 90, table[:80]


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_code_fits_its_column(page):
    blocks = re.findall(r"^```\w+\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert [line for block in blocks for line in block.splitlines() if len(line) > COLUMN] == []


@each_page
def test_prose_is_wrapped_at_one_width(page):
    unwrapped = r"^```.*?^```|^<!-- [^\n]* -->\n\n.*?^<!-- end -->|^(\||\$\$|!\[)[^\n]*"
    prose = re.sub(unwrapped, "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    assert [line for line in prose.splitlines() if len(line) > WIDTH] == []


def test_the_manual_stays_short():
    manual = set((ROOT / "docs").glob("*.md")) - set(reference.PAGES)
    assert sum(len(page.read_text("utf-8").split()) for page in manual) <= MOST_WORDS


def test_commands_have_valid_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    protocol, *others = examples(ROOT / "docs" / "extending.md", "python")
    score = next(code for code in others if code.startswith("def rate")).partition("\n\n")[0]
    (tmp_path / "my_module.py").write_text(protocol + score, "utf-8")
    (tmp_path / "ues.csv").write_text("gain_db\n5\n")
    lines = [
        line
        for page in PAGES
        for code in examples(page, "sh")
        for line in code.replace("\\\n", "").splitlines()
    ]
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
