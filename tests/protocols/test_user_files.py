"""Protocols from users' Python files."""

import subprocess
import sys

import pytest

import jaxra
from jaxra.protocols import naming
from jaxra.studies.sweeping import grid

RULE = """
import jaxra
from constants import CHANCE

class Mine(jaxra.Protocol):
    def repeat(self, ue, heard):
        return CHANCE
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("jaxra.protocols.user_files._IMPORTED", {})
    before = set(sys.modules)

    def written(file, chance):
        path = tmp_path / "work" / file
        path.parent.mkdir(exist_ok=True)
        path.write_text(RULE)
        path.with_name("constants.py").write_text(f"CHANCE = {chance}")
        return f"{file}:Mine"

    yield written
    for name in set(sys.modules) - before:
        if str(tmp_path) in str(vars(sys.modules[name]).get("__file__")):
            del sys.modules[name]


@pytest.mark.parametrize(
    "files",
    [
        ("v1/rule.py", "v2/rule.py"),
        ("../old/rule.py", "rule.py"),
        ("../a/rule.py", "../b/rule.py", "2nd try/rule.py"),
        ("random.py", "../a/numpy.py"),
    ],
    ids=str,
)
def test_files_with_one_name_are_protocols_of_their_own_with_their_own_helpers(files, write):
    names = [write(file, chance) for chance, file in enumerate(files)]
    classes = [naming.protocol_class(name) for name in names]
    assert [cls().repeat(None, None) for cls in classes] == list(range(len(files)))
    assert [naming.protocol_class(name) for name in names] == classes
    assert [naming.stored_class(naming.full_name(cls())) for cls in classes] == classes
    assert len(grid.labelled([cls() for cls in classes])) == len(files)
    assert sys.modules["random"].random and sys.modules["numpy"].ndarray


def test_a_stored_protocol_finds_its_own_file_in_a_new_process(write):
    for version in (1, 2):
        jaxra.save_protocol(naming.protocol_class(write(f"v{version}/rule.py", version))(), f"{version}.json")
    script = "import jaxra; print(*(jaxra.load_protocol(f'{n}.json').repeat(0, 0) for n in (2, 1)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "2 1\n"


def test_a_missing_or_faulty_file_is_named_and_can_be_mended(write):
    with pytest.raises(jaxra.InputError, match=r"cannot import absent\.py"):
        naming.protocol_class("absent.py:Mine")
    with pytest.raises(jaxra.InputError, match=r"cannot import rule\.py: NameError"):
        naming.protocol_class(write("rule.py", "unknown"))
    assert naming.protocol_class(write("rule.py", 0.5))().repeat(None, None) == 0.5
