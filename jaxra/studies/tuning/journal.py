"""A record of a tuning's evaluations. The optimisers are deterministic, so replaying it resumes one."""

import contextlib
import hashlib
import json
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxra.io.writing import JsonObject

FORMAT_VERSION = 2
"""The version of a journal's lines. Those of version 1 answer the questions of other searches."""


class Journal:
    """The answers to a tuning's measurements, one line of JSON each. Without a file it is only a cache."""

    def __init__(self, file: TextIO | None = None) -> None:
        self._file = file
        self._lock = threading.Lock()
        self._known = dict[str, list[float]]()
        if file is not None:
            file.seek(0)
            for line in file:
                with contextlib.suppress(ValueError, KeyError, TypeError):  # a line that a kill cut short
                    entry = json.loads(line)
                    self._known[entry["question"]] = entry["answer"]
            self._write({"format_version": FORMAT_VERSION})

    def recall(self, question: object, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The flat array that `compute` gives, or gave when it was asked the same."""
        return self.recall_each([question], lambda _: [compute()])[0]

    def recall_each(
        self, questions: Sequence[object], compute: Callable[[Sequence[int]], Iterable[np.ndarray]]
    ) -> list[np.ndarray]:
        """`recall` for several questions. `compute` answers those that are new, given their places."""
        keys = list(map(digest, questions))
        if missing := [place for place, key in enumerate(keys) if key not in self._known]:
            for place, answer in zip(missing, compute(missing), strict=True):
                self._known[keys[place]] = answer.tolist()
                self._write({"question": keys[place], "answer": answer.tolist()})
        return [np.array(self._known[key]) for key in keys]

    def _write(self, entry: JsonObject) -> None:
        if self._file is not None:
            with self._lock:
                print("\n" + json.dumps(entry), end="", file=self._file, flush=True)


def digest(value: object) -> str:
    text = json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else repr(item))
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def path_of(folder: Path, problem: object) -> Path:
    return folder / f"unfinished-{digest([FORMAT_VERSION, problem])}.jsonl"


@contextlib.contextmanager
def kept_in(path: Path) -> Iterator[Journal]:
    """The journal in this file, which is deleted once the tuning has finished."""
    with open(path, "a+", encoding="utf-8", errors="replace") as file:
        yield Journal(file)
    path.unlink()
