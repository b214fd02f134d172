"""The course of a search."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

OnStep = Callable[[float], object]
"""A function that is told the objective after each step."""


class SearchPath(NamedTuple):
    """The optimiser's steps."""

    values: np.ndarray
    """[steps, numbers]."""
    objective: np.ndarray
    """As the search itself measured it: on the surrogate, or over a step's candidates, [steps]."""

    @classmethod
    def joined(cls, paths: Sequence["SearchPath"]) -> "SearchPath":
        return cls(*map(np.concatenate, zip(*paths, strict=True)))
