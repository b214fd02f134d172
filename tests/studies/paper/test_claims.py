import math

import numpy as np
import pytest

from jaxra.results.estimates import normal
from jaxra.studies.paper.claims import Claim, crossing


@pytest.mark.parametrize(
    ("ours", "relation", "verdict"),
    [
        (0.505, "=", "reproduced"),
        (0.515, "=", "inconclusive"),
        (0.53, "=", "not reproduced"),
        (0.47, "=", "not reproduced"),
        (0.1, "<", "reproduced"),
        (0.9, "<", "not reproduced"),
        (0.9, ">", "reproduced"),
        (math.nan, "=", "inconclusive"),
    ],
)
def test_the_verdict_follows_from_the_numbers(ours, relation, verdict):
    assert Claim("name", "text", 0.5, normal(ours, 0.005), 0.01, relation).verdict == verdict


def test_derived_estimates_have_the_spread_that_they_state():
    rng, x, stderr, runs = np.random.default_rng(0), np.arange(10.0), np.full(10, 0.1), 500
    pairs = [[normal(rng.normal(line, stderr), stderr) for line in (2 * x, x + 4)] for _ in range(runs)]
    for derive, expected in ((lambda a, b: crossing(x, a, b), 4), (lambda a, b: (a / b)[6], 1.2)):
        values, stated = np.array([(e.value, e.stderr) for e in (derive(*pair) for pair in pairs)]).T
        assert abs(values.mean() - expected) < 4.5 * stated.mean() / np.sqrt(runs)
        assert values.std() == pytest.approx(stated.mean(), rel=4.5 / np.sqrt(2 * runs))


def test_curves_that_never_cross_have_no_crossing():
    assert math.isnan(crossing([0, 1], normal(np.zeros(2), np.ones(2)), normal(np.ones(2), np.ones(2))).value)
