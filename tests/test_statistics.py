from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, norm

from certdw.core.storage import InputError
from certdw.method.calibration import rho, threshold, threshold_rank, threshold_v
from certdw.method.smoothing import Gaussian, vote_counts
from certdw.method.theorems import certified_radius, exact_fpr_bound, fpr_bound, random_target_fpr_bound, wr_lower_bound

seeded = settings(derandomize=True, max_examples=300, deadline=None, database=None)
coarse = st.integers(0, 8).map(lambda n: n / 8)  # few values, so that ties are common
PAPER = {50: (0.2321, 0.3321, 0.4321), 100: (0.1858, 0.2758, 0.3758), 150: (0.1576, 0.2509, 0.3509)}


@pytest.mark.parametrize("n_models", PAPER)
@pytest.mark.parametrize("column", range(3))
def test_the_papers_nine_false_positive_bounds(n_models, column):
    assert round(fpr_bound(n_models, kappa=column / 10), 4) == PAPER[n_models][column]
    assert exact_fpr_bound(n_models, kappa=column / 10) < PAPER[n_models][column]


@seeded
@given(st.lists(coarse, min_size=3, max_size=120), coarse, st.integers(0, 50), st.integers(1, 30))
def test_rho_reaches_its_level_exactly_when_wr_is_above_tau(pp, wr, kappa, alpha):
    exact_rho = Fraction(rho(wr, pp, kappa / 100)).limit_denominator(1000)
    assert (exact_rho >= 1 - Fraction(alpha, 100)) == (wr > threshold(pp, kappa / 100, alpha / 100))


def test_floors_are_exact():
    assert threshold_rank(100, kappa=0.29) == 71 - 3
    assert threshold_rank(99, kappa=0, alpha=0.29) == 99 - 29


@seeded
@given(st.lists(coarse, min_size=1, max_size=50), st.integers(0, 99))
def test_the_baseline_threshold_keeps_its_rate(pp, percent):
    assert 100 * (np.array(pp) > threshold_v(pp, percent / 100)).sum() <= percent * len(pp)


@seeded
@given(st.lists(st.integers(0, 8), min_size=2, max_size=12).filter(any), st.integers(0, 16))
def test_no_votes_break_the_random_target_bound(votes, sixteenths):
    shares, tau = np.array(votes) / sum(votes), sixteenths / 16
    assert (shares > tau).mean() <= random_target_fpr_bound(tau, len(votes))


def test_the_lower_bound_is_clopper_pearson_on_the_worst_sample():
    bound = wr_lower_bound([1000, 900, 950], 1024, delta=0.003)
    assert binom.sf(899, 1024, bound) == pytest.approx(0.001)
    assert wr_lower_bound([0, 1024], 1024) == 0


@pytest.mark.parametrize("sigma", [0.25, 1.2])
def test_a_half_space_meets_its_certified_radius(sigma):
    direction = np.random.default_rng(0).normal(size=(3, 4, 4))
    direction /= np.linalg.norm(direction)

    def share(distance):
        image = distance * direction[None]
        votes = vote_counts(lambda x: (x * direction).sum((1, 2, 3)) > 0, image, Gaussian(sigma), 2, 40_000, seed=0)
        return votes[0, 1] / 40_000

    assert share(sigma) == pytest.approx(norm.cdf(1), abs=0.006)
    radius = certified_radius(norm.cdf(1), 0.3, sigma)
    assert share(sigma - 0.95 * radius) > 0.3 > share(sigma - 1.05 * radius)


@pytest.mark.parametrize("wr, tau", [(0.3, 0.3), (0.2, 0.3), (1, 1), (0, 0)])
def test_no_radius_at_or_below_the_threshold(wr, tau):
    assert certified_radius(wr, tau, 1) == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: threshold([]),
        lambda: threshold([0.1, np.nan]),
        lambda: threshold([0.1, 0.2], kappa=1),
        lambda: threshold([0.1], alpha=0.6),
        lambda: rho(np.nan, [0.1]),
        lambda: certified_radius(0.9, 0.5, 0),
        lambda: certified_radius(np.nan, 0.5, 1),
        lambda: wr_lower_bound([11], 10),
        lambda: Gaussian(np.nan),
    ],
)
def test_nonsense_is_refused(call):
    with pytest.raises(InputError):
        call()
