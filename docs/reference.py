"""Writes the reference pages from the declarations and the docstrings: `python docs/reference.py`."""

import inspect
import math
import pkgutil
import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import jaxra
from jaxra.docstrings import field_meanings
from jaxra.model.declarations import GROUPS
from jaxra.parameters import Spec, specs
from jaxra.protocols import BUILT_IN

PAGES = [Path(__file__).with_name(f"{name}.md") for name in ("api", "parameters", "fields", "rules")]
_PART = re.compile(
    r"^(<!-- (scenario|protocols|fields|entries)(.*?) -->\n).*?^<!-- end -->$", re.MULTILINE | re.DOTALL
)
"""What stands between these two comments is generated."""
_SECTION = re.compile(
    r"^(Args|Other Parameters|Returns|Raises|Warns|Examples|Attributes):\n((?:(?: .*)?\n)+)", re.MULTILINE
)
_COLUMN = 78
_MOST_NUMBERS_SHOWN = 4


def expand(page: str) -> str:
    def part(found: re.Match[str]) -> str:
        makers = {"scenario": _scenario, "protocols": _protocols, "fields": _fields, "entries": _entries}
        return f"{found[1]}\n{makers[found[2]](*found[3].split())}\n\n<!-- end -->"

    return _PART.sub(part, page)


def _entries(*names: str) -> str:
    """Functions, classes, methods and properties, by their names within jaxra."""
    sections = []
    for name in names:
        subject = pkgutil.resolve_name(f"jaxra.{name}")
        text = inspect.getdoc(subject) or ""
        has_signature = not inspect.isclass(subject) or "Args:" in text or name.startswith("gym.")
        signature = [_signature(name, subject)] if has_signature and callable(subject) else []
        sections += [f"### {name}", *signature, _as_markdown(text)]
    return "\n\n".join(sections)


def _signature(name: str, function: type) -> str:
    given = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    text = str(inspect.Signature([each.replace(annotation=each.empty) for each in given]))
    lines = textwrap.fill(name.rpartition(".")[2] + text, _COLUMN, subsequent_indent=" " * 4)
    return f"```py\n{lines}\n```"


def _as_markdown(docstring: str) -> str:
    def section(found: re.Match[str]) -> str:
        body = textwrap.dedent(found[2]).strip()
        if found[1] == "Attributes":  # a table has them
            return ""
        if found[1] == "Examples":
            return f"```pycon\n{body}\n```\n\n"
        if found[1] == "Returns":
            return f"**Returns:** {' '.join(body.split())}\n\n"
        items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?=\S)", body))
        title = "" if found[1] in ("Args", "Other Parameters") else f"**{found[1]}:**\n\n"
        return title + "".join(f"- `{name}`: {text}\n" for name, _, text in items) + "\n"

    return _SECTION.sub(section, docstring + "\n").strip()


def _scenario() -> str:
    usual = jaxra.Scenario()
    sections = []
    for group in GROUPS:
        own = {name: spec for name, spec in specs(usual).items() if spec.group == group}
        sections += [f"### {group.title}", _parameters(usual, own)]
    return "\n\n".join(sections)


def _protocols() -> str:
    sections = []
    for name, kind in BUILT_IN.items():
        sections += [
            f"### {kind.__name__}",
            f"Its name is `{name}`.",
            _as_markdown(inspect.getdoc(kind) or ""),
        ]
        sections.append(_parameters(kind(), specs(kind)) if specs(kind) else "It has no parameters.")
    return "\n\n".join(sections)


def _parameters(usual: object, own: dict[str, Spec]) -> str:
    rows = (
        (f"`{name}`", _shown(getattr(usual, name)), _allowed(spec), spec.help) for name, spec in own.items()
    )
    return _table(("Parameter", "Default", "Range", "Meaning"), rows)


def _shown(value: object) -> str:
    if value is None:
        return "unset"
    if isinstance(value, bool | str):
        return f"`{value}`"
    numbers = np.ravel(np.asarray(value))
    if numbers.size > _MOST_NUMBERS_SHOWN:
        return f"{numbers.size} weights"
    return ", ".join(map(_number, numbers))


def _number(value: float) -> str:
    return re.sub(r"^1e\+?(-?)0*(\d+)$", r"10<sup>\1\2</sup>", f"{value:g}").replace("-", "−")


def _allowed(spec: Spec) -> str:
    if spec.kind is bool:
        return "`True`, `False`"
    words = [f"`{word}`" for word in (*spec.choices, *spec.words)]
    if math.isfinite(spec.low):
        high = f"to {_number(spec.high)}" if math.isfinite(spec.high) else "or more"
        words.append(f"{_number(spec.low)} {high}")
    searched = "; tuned from {} to {}".format(*map(_number, spec.search)) if spec.search else ""
    return (", ".join(words) or "–") + searched


def _fields(name: str, base: str = "") -> str:
    """Args: base: a class whose fields the page lists elsewhere."""
    meanings = field_meanings(pkgutil.resolve_name(f"jaxra.{name}"))
    known = field_meanings(pkgutil.resolve_name(f"jaxra.{base}")) if base else {}
    return _table(("Field", "Meaning"), ((f"`{n}`", text) for n, text in meanings.items() if n not in known))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(expand(path.read_text(encoding="utf-8")), encoding="utf-8")
