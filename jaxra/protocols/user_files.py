"""Importing a user's Python file, so that no other file or module of its name takes its place."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

_IMPORTED: dict[Path, ModuleType] = {}
"""By their files. The other modules in those folders are the user's helpers."""


def module_of(source: str) -> ModuleType:
    """The module with this path or this name. It may import the others in its folder."""
    if source.endswith(".py"):
        return _module_at(Path(source).expanduser().resolve(strict=True))
    path = Path.cwd().joinpath(*source.split(".")).with_suffix(".py")
    if path.is_file() and not ("." in source and (path.parent / "__init__.py").exists()):
        return _module_at(path.resolve())
    sys.path.insert(0, str(Path.cwd()))
    return importlib.import_module(source)


def _module_at(path: Path) -> ModuleType:
    for known in (sys.modules.get(path.stem), sys.modules.get(_usual_name(path)), _IMPORTED.get(path)):
        if known is not None and _file_of(known) == path:
            return known
    name = _own_name(path) if _means_another_file(_usual_name(path), path) else _usual_name(path)
    _prefer_helpers_in(path.parent)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None  # the suffix is .py
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    _IMPORTED[path] = module
    return module


def _usual_name(path: Path) -> str:
    """The name by which a stored protocol finds the file again: v2.rule for v2/rule.py, and else its stem."""
    if not path.is_relative_to(Path.cwd()):
        return path.stem
    parts = path.relative_to(Path.cwd()).with_suffix("").parts
    return ".".join(parts) if all(part.isidentifier() for part in parts) else path.stem


def _own_name(path: Path) -> str:
    return f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"


def _means_another_file(name: str, path: Path) -> bool:
    namesake = Path(f"{name}.py").resolve()
    taken = {*sys.modules, *sys.stdlib_module_names, *(module.__name__ for module in _IMPORTED.values())}
    return name in taken or (namesake.exists() and namesake != path)


def _prefer_helpers_in(folder: Path) -> None:
    """Put the folder first on the path, and forget its modules' namesakes from the user's other folders."""
    others = {path.parent for path in _IMPORTED} - {folder}
    for helper in folder.glob("*.py"):
        loaded = _file_of(sys.modules.get(helper.stem))
        if loaded is not None and loaded.parent in others:
            del sys.modules[helper.stem]
    sys.path.insert(0, str(folder))


def _file_of(module: ModuleType | None) -> Path | None:
    file = getattr(module, "__file__", None)
    return None if file is None else Path(file).resolve()
