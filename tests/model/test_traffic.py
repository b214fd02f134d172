import numpy as np
import pytest
from scipy import stats
from support import assert_agrees, measured

import jaxra
from jaxra.results.estimates import normal

BURST = jaxra.Scenario(num_ues=2000, burst_blocks=100, num_pilots=60, num_antennas=50, backoff_window=2)


def test_a_burst_is_beta_distributed_and_clears():
    result = jaxra.simulate(jaxra.SUCRe(), BURST)
    counts, series = result.counts, result.series
    assert counts.arrivals == 2000 * result.num_trials == counts.admitted + counts.failed
    expected = 2000 * np.diff(stats.beta.cdf(np.linspace(0, 1, 101), 3, 4))
    assert_agrees(series["arrivals"][:100], expected, np.sqrt(expected / result.num_trials) / 2)
    flow = series["arrivals"].value - series["admissions"].value - series["failures"].value
    np.testing.assert_allclose(series["backlog"].value, flow.cumsum(), atol=1e-6)
    assert series["backlog"].value[-1] == 0 < series["backlog"].value[40]


def test_a_burst_cut_short_says_so():
    with pytest.warns(jaxra.JaxraWarning, match="has not cleared"):
        jaxra.simulate(jaxra.SUCRe(), BURST, num_blocks=50)


@pytest.mark.slow
def test_a_load_per_block_reaches_each_steady_state():
    result = jaxra.simulate(
        jaxra.SUCRe(), jaxra.Scenario(num_ues_per_block=[0] * 5 + [15_000] * 400 + [2000] * 300)
    )
    assert not result.series["arrivals"].value[:5].any()
    assert_agrees(result.series["arrivals"][[5, 404, 405]], np.array([15, 15, 2]))
    for block, load in ((404, 15_000), (704, 2000)):
        assert_agrees(
            result.series["admissions"][block], measured(jaxra.SUCRe(), num_ues=load).admissions_per_block
        )


@pytest.mark.slow
def test_a_burst_arrives_on_top_of_a_background_that_is_already_settled():
    mixed = jaxra.Scenario(num_ues=200, burst_blocks=20, burst_shape="uniform", background_ues=2000)
    result = jaxra.simulate(jaxra.SUCRe(), mixed, num_trials=64)
    mean = np.where(np.arange(result.num_blocks) < 20, 12, 2)
    # The spread of a few small counts shrinks with their mean, so the error is Poisson's own.
    assert_agrees(normal(result.series["arrivals"].value, np.sqrt(mean / 64)), mean)
    assert result.warmup_blocks > 0 and result.clearing_blocks.value < result.num_blocks
    with pytest.raises(jaxra.InputError, match="background_ues needs"):
        jaxra.Scenario(background_ues=2000)
