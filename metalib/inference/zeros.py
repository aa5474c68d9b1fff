"""Giving points whose runs all lie on a bound their due weight.

Runs that are all zero rule out a large mean, but hardly a smaller one. Laplace's method looks only
at the mode, where they say next to nothing, and so would leave room for a large mean after all.
Here such a point gains precision until, in the least sure member, two deviations reach no further
than its likelihood allows. The fit itself stays where it is.
"""

from dataclasses import replace

import numpy as np

from metalib.families.kriging.hypothesis import Hypothesis
from metalib.inference.tuning import Tuning

_DEVIATIONS = 2.0  # at which a normal likelihood's deviance would have risen by their square
_SHARES = np.linspace(0.05, 1, 20)  # of the present deviation, which are tried


def firm_at_bounds(tuning: Tuning, hypothesis: Hypothesis) -> Hypothesis:
    seen, scale, member = tuning.seen, tuning.form.scale, tuning.mode
    rows = np.flatnonzero(seen.support.room(seen.data.mean) == 0)
    if scale.name == "raw" or not len(rows):
        return hypothesis
    bound, fitted = seen.take(rows), member.fitted()
    f, x = fitted[rows], bound.data.x
    matrix = seen.covariance(hypothesis.noise)
    drawn = (hypothesis.member(setting, member.x, matrix) for setting in hypothesis.settings)
    std = np.sqrt(np.max([each.variance(x) + (each.mean(x) - f) ** 2 for each in drawn], axis=0))
    inward = np.where(bound.data.mean == seen.support.low, 1, -1) * _DEVIATIONS * std
    rises = [bound.deviance(scale.mean(f + share * inward)) for share in _SHARES]
    allowed = rises - bound.deviance(scale.mean(f)) <= _DEVIATIONS**2 * tuning.level
    share = np.max(_SHARES[:, None] * allowed, axis=0, initial=_SHARES[0])
    needy = (share < 1) & (std > 0)
    if not needy.any():
        return hypothesis
    between = member.between(x[needy]) + 1e-12 * np.diag(std[needy] ** 2)
    squares = between**2 / np.outer(between.diagonal(), between.diagonal())  # of correlations
    # Neighbours share their doubt, so each supplies only its part of the precision.
    gain = (share[needy] ** -2 - 1) / std[needy] ** 2 / squares.sum(axis=1)
    noise = hypothesis.noise.copy()
    noise[rows[needy]] = 1 / (1 / noise[rows[needy]] + tuning.level * gain)
    z = fitted + (hypothesis.z - fitted) * noise / hypothesis.noise
    return replace(hypothesis, z=z, noise=noise)
