"""Giving points whose runs all lie on a bound their due weight.

Runs that are all zero rule out a large mean, but hardly a smaller one. Laplace's method looks only
at the mode, where they say next to nothing, and so would leave room for a large mean after all.
Here their information is averaged over the posterior, as in a variational approximation (Opper and
Archambeau, 2009). The fit itself stays where it is.
"""

from dataclasses import replace

import numpy as np

from metalib.families.kriging.hypothesis import Hypothesis
from metalib.inference.tuning import Tuning

_ROUNDS = 3
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def firm_at_bounds(tuning: Tuning, hypothesis: Hypothesis) -> Hypothesis:
    seen, scale, member = tuning.seen, tuning.form.scale, tuning.mode
    on_bound = seen.support.room(seen.data.mean) == 0
    if scale.name == "raw" or not on_bound.any():
        return hypothesis
    fitted, noise = member.fitted(), hypothesis.noise
    for done in range(_ROUNDS):
        if done:
            member = replace(member, noise=seen.covariance(tuning.level * noise))
        plausible = fitted + _NODES[:, None] * np.sqrt(member.variance(member.x))
        information = _WEIGHTS @ (1 / seen.linearise(scale, plausible)[1]) / _WEIGHTS.sum()
        wanted = np.minimum(1 / information, hypothesis.noise)
        # Neighbours share their doubt, so all of them together must go only half of the way.
        noise = np.where(on_bound, np.sqrt(noise * wanted), noise)
    z = fitted + (hypothesis.z - fitted) * noise / hypothesis.noise
    return replace(hypothesis, z=z, noise=noise)
