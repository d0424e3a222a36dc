import numpy as np
import pytest

from agisdb.solver.weights import noise
from agisdb.udfs.sums import LOWEST_NOISE_BIN, NOISE_BINS, NOISE_COUNT


def estimated_mas(jitter_mas, rows, seed, outliers=0.0):
    """From Gaussian residuals whose stated errors run from 0.07 to 3 mas, with few of the precise ones."""
    rng, buckets = np.random.default_rng(seed), len(jitter_mas)
    variance = (0.07 * 40 ** np.sqrt(rng.random((buckets, rows)))) ** 2
    residual = rng.normal(0, np.sqrt(variance + jitter_mas[:, None] ** 2))
    residual += 100 * (rng.random(residual.shape) < outliers)
    bins = np.searchsorted(2.0 ** (LOWEST_NOISE_BIN + np.arange(NOISE_COUNT - 1)), residual**2 - variance)
    histograms = np.zeros((buckets, NOISE_BINS))
    np.add.at(histograms, (np.arange(buckets)[:, None], bins), 1 / variance)
    histograms[:, -1] = np.sum(variance**-2.0, axis=1)
    return np.sqrt(noise.from_histograms(np.stack([histograms] * 3, axis=1), 0)[:, 0])


@pytest.mark.parametrize("seed", range(4))
def test_thousands_of_clean_buckets_give_no_noise(seed):
    assert not estimated_mas(np.zeros(3001), 200, seed, outliers=0.01 * (seed % 2)).any()


@pytest.mark.parametrize("seed", range(4))
def test_a_jitter_too_faint_for_one_bucket_is_found_in_many(seed):
    assert estimated_mas(np.full(500, 0.1), 200, seed) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_stretches_of_noise_keep_their_places(seed):
    jitter_mas = np.zeros(301)
    jitter_mas[37:90], jitter_mas[200], jitter_mas[-1] = 1.0, 5.0, 30.0
    assert estimated_mas(jitter_mas, 2000, seed) == pytest.approx(jitter_mas, rel=0.2)


def test_each_group_gets_its_own_excess_variance_despite_outliers():
    rng, excess = np.random.default_rng(0), np.array([0.0, 4.0, 0.0, 100.0])
    group = rng.choice([0, 1, 3], 60_000)
    residual = rng.normal(0, np.sqrt(1 + excess[group])) + 1000 * (rng.random(len(group)) < 0.005)
    assert noise.by_group(residual**2 - 1, group) == pytest.approx(excess, rel=0.06)


def test_pure_noise_seldom_gives_any():
    group = np.repeat(np.arange(2000), 200)
    found = noise.by_group(np.random.default_rng(1).standard_normal(len(group)) ** 2 - 1, group)
    assert np.mean(found > 0) < 0.005
