"""The course of a search."""

from typing import NamedTuple

import numpy as np


class SearchPath(NamedTuple):
    """The steps in the valley that led at the end, and then the result."""

    values: np.ndarray
    """[steps, numbers]."""
    objective: np.ndarray
    """As the search itself measured it: on the surrogate, or over a step's candidates, [steps]."""

    def ending_at(self, values: np.ndarray, objective: float) -> "SearchPath":
        """The path with a last step to these values, unless it ends there already."""
        if len(self.values) and np.array_equal(self.values[-1], values):
            return self
        return SearchPath(np.vstack([*self.values, values]), np.append(self.objective, objective))
