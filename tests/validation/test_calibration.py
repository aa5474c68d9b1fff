"""The first trials of `python run_all.py bench calibration`.

The cases together are held to the targets. One case has too few trials for that, and fails if it
is further outside them than chance allows.
"""

import bench_calibration as bench
import numpy as np
import pandas as pd
import pytest
from scipy import stats

pytestmark = pytest.mark.long


def most_by_chance(percent, trials):
    return 100 * stats.binom.ppf(0.99, trials, percent / 100) / trials


def test_level_and_coverage_with_normal_runs():
    found = pd.DataFrame([bench.normal(*case, trials=150) for case in bench.NORMAL])
    level, *coverages = found.mean()
    assert 3 <= level <= 7 and all(92 <= each <= 98 for each in coverages)
    assert found["level"].max() <= most_by_chance(7, 150)
    assert 100 - found.filter(like="cover").min(axis=None) <= most_by_chance(8, 150)


def test_the_level_with_skewed_runs_counts_and_outcomes():
    levels = [bench.rejections(noise, bench.parabola, 100) for noise in bench.NOT_NORMAL]
    assert 2.5 <= np.mean(levels) <= 7.5
    assert max(levels) <= most_by_chance(7.5, 100)


@pytest.mark.parametrize("noise", bench.NOT_NORMAL)
def test_the_power_against_a_wave(noise):
    assert bench.rejections(noise, bench.wave, 30) > 60
