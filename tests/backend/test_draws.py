import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS

from jaxra.backend import draws, forms, indexing

SEED = draws.from_integers(7)
LEVEL = 1e-4


@pytest.fixture(autouse=True, params=[forms.CPU, forms.ACCELERATOR])
def each_form(request):
    with forms.use(request.param):
        yield


def as_numpy(z):
    return np.asarray(z.real) + 1j * np.asarray(z.imag)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers of Random123, the authors' implementation.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_the_cipher_is_the_published_threefry(key, counter, expected):
    words = draws.threefry(draws.Seed(*jnp.array(key, jnp.uint32)), *jnp.array(counter, jnp.uint32))
    assert tuple(map(int, words)) == expected


def test_complex_normals_have_the_right_law():
    z = as_numpy(draws.complex_normal(SEED, 0, 400_000))
    for part in (z.real, z.imag, (z.real + z.imag) / np.sqrt(2)):
        assert stats.kstest(part, stats.norm(0, np.sqrt(0.5)).cdf).pvalue > LEVEL
    assert stats.kstest(np.angle(z), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > LEVEL


@pytest.mark.parametrize("shape", [1, 2, 100, 4096, 65_536])
def test_gamma_is_exact_at_every_shape(shape):
    values = jax.jit(draws.gamma, static_argnums=(1, 3))(SEED, 0, float(shape), 400_000)
    assert stats.kstest(np.asarray(values), stats.gamma(shape).cdf).pvalue > LEVEL


def test_extreme_words_give_finite_numbers():
    words = jnp.array([0, 0xFFFFFFFF], jnp.uint32)
    assert np.all((draws.to_uniform(words) > 0) & (draws.to_uniform(words) < 1))
    assert np.all(np.isfinite(draws.to_exponential(words)) & (draws.to_exponential(words) >= 0))
    np.testing.assert_allclose(np.abs(as_numpy(draws.to_phasor(words))), 1, atol=1e-6)


@pytest.mark.parametrize("axis", range(4), ids=["batches", "blocks", "labels", "slots and trials"])
@pytest.mark.parametrize("lag", [1, 2, 5])
def test_draws_are_independent_along_every_axis(axis, lag):
    def batch(index):
        def block(number):
            seed = draws.branch(draws.from_integers(0, index), number)
            return jax.vmap(lambda label: draws.uniform(seed, label, 256))(jnp.arange(10))

        return jax.vmap(block)(jnp.arange(16))

    values = np.moveaxis(np.array([batch(index) for index in range(10)]), axis, 0)
    first, second = values[: -lag : 2 * lag].ravel(), values[lag :: 2 * lag].ravel()
    assert abs(np.corrcoef(first, second)[0, 1]) < SIGMAS / np.sqrt(first.size)
    assert stats.chi2_contingency(np.histogram2d(first, second, 16)[0]).pvalue > LEVEL


def test_a_longer_draw_starts_with_the_shorter_one():
    assert np.array_equal(draws.words(SEED, 3, 100)[0], draws.words(SEED, 3, 1000)[0][:100])


@pytest.mark.parametrize("seed", range(4))
def test_places_and_owners_are_numpys(seed):
    rng = np.random.default_rng(seed)
    mask, counts = rng.random(208) < rng.random(), rng.poisson(1, 50)
    places = np.flatnonzero(mask)
    found, count = indexing.places_between(jnp.asarray(mask, int), 1, 2, size=256, upto=jnp.int32(mask.size))
    assert np.array_equal(found[:count], places)
    owners = np.repeat(np.arange(51), [*counts, 128 - counts.sum()])
    assert np.array_equal(indexing.owners(jnp.asarray(counts), 128), owners)


@pytest.mark.parametrize(
    ("num_edges", "num_values"), [(0, 9), (9, 99), (40, 99), (63, 999), (64, 999), (1000, 999)]
)
def test_bins_are_searchsorted(num_edges, num_values):
    rng = np.random.default_rng(num_edges)
    edges = np.sort(rng.integers(0, 100, (2, 1, num_edges)))
    values = rng.integers(-2, 102, (2, num_values))
    expected = [np.searchsorted(own[0], each) for own, each in zip(edges, values, strict=True)]
    assert np.array_equal(indexing.bin_of(jnp.asarray(values), jnp.asarray(edges)), expected)
    assert np.array_equal(indexing.bin_of(jnp.asarray(values[0]), edges[0, 0]), expected[0])


@pytest.mark.parametrize("size", [2**15 - 1, 2**17])
def test_counts_do_not_wrap_when_everyone_shares_a_bin(size):
    everyone = jnp.ones(size, bool)
    by_bin, own = indexing.count_both(jnp.zeros(size, jnp.int32), everyone, everyone, 2)
    assert np.array_equal(by_bin, [[size, 0]] * 2)
    assert np.all(np.array(own) == size)


@pytest.mark.parametrize(
    ("count", "chance"),
    [(15_000, 0.001), (10, 0.05), (20, 0.75), (7, 1), (10**12, 0), (10**12, 1e-8), (1, 1e-4)],
)
def test_binomial_quantiles_are_scipys(count, chance):
    tails = np.append(np.geomspace(1e-9, 0.01, 500), np.linspace(0.01, 0.9999, 2000))
    width = draws.binomial_width(count * chance)
    ours = jax.jit(draws.binomial, static_argnums=3)(tails, float(count), float(chance), width)
    low, high = (
        stats.binom.isf(np.minimum(tails * slack, 1 - 1e-9), count, chance) for slack in (1.003, 0.997)
    )
    assert np.all((low <= ours) & (ours <= high))


@pytest.mark.parametrize("seed", range(4))
def test_owners_are_numpys_repeat(seed):
    counts = np.random.default_rng(seed).poisson([0.1, 1, 5, 40][seed], 50).astype(np.int32)
    expected = np.append(np.repeat(np.arange(50), counts), np.full(1024, 50))[:1024]
    assert np.array_equal(jax.jit(indexing.owners, static_argnums=1)(counts, 1024), expected)
