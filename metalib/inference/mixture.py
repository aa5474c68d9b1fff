"""Weighing the hypotheses that were found, and drawing the posterior's members from them."""

from dataclasses import replace

import numpy as np
from scipy import special

from metalib.core.observations import Observations
from metalib.families.kriging.posterior import Posterior
from metalib.inference import priors
from metalib.inference.blind import blind_spots
from metalib.inference.noise import is_noisy
from metalib.inference.tuning import Tuning
from metalib.inference.widening import needed_widening
from metalib.inference.zeros import firm_at_bounds

_NEGLIGIBLE, _MOST_HYPOTHESES = 0.003, 24
_MEMBERS = 32  # in all, shared out by chance
_FINALISTS = 2  # processes, and as many formulas, that are weighed on all of a large design


def weigh(
    processes: list[Tuning], around: list[Tuning], seen: Observations
) -> tuple[list[tuple[Tuning, Tuning]], np.ndarray]:
    """Pairs of a tuning and the same on all the points, and the log evidence of each."""
    if processes[0].seen is seen:
        tunings = processes + around
        return [(t, t) for t in tunings], np.array([t.evidence for t in tunings])
    # A formula was chosen on all the points, so the first of them is kept whatever these few say.
    best = sorted(processes, key=lambda t: -t.evidence)
    formulas = sorted(around, key=lambda t: -t.evidence)
    finalists = dict.fromkeys(best[:_FINALISTS] + around[:1] + formulas[: _FINALISTS - 1])
    pairs = [(t, t.on(seen)) for t in finalists]
    evidences = [few.log_room + whole.log_likelihood for few, whole in pairs]
    return pairs, np.nan_to_num(evidences, nan=-np.inf)


def mixture(
    pairs: list[tuple[Tuning, Tuning]], evidences: np.ndarray, few: Observations, seen: Observations
) -> tuple[Posterior, float]:
    """The posterior, and the level of the noise that it expects."""
    chances = special.softmax(priors.TEMPERING * evidences)
    order = np.argsort(-evidences, kind="stable")
    alone = next(i for i in order if pairs[i][0].form.formula is None)
    kept = [i for i in order[:_MOST_HYPOTHESES] if chances[i] > _NEGLIGIBLE or i == order[0]]
    kept = list(dict.fromkeys([*kept, alone]))
    chances = chances[kept] / chances[kept].sum()
    widening = needed_widening(*pairs[kept[0]])
    rng = np.random.default_rng(0)  # fixed: the same runs, the same model
    hypotheses = []
    for chance, i in zip(chances.tolist(), kept, strict=True):
        tuning, whole = pairs[i]
        members = max(1, int(np.ceil(chance * _MEMBERS)))
        # Draws would carry the doubt of the few points over to all of them.
        scores = tuning.draw(members, rng) if few is seen else tuning.scores[None]
        hidden = blind_spots(tuning.mode, seen.data.x)
        found = firm_at_bounds(whole, whole.hypothesis(scores))
        hypotheses.append(replace(found, chance=chance, widening=widening, hidden=hidden))
    level = sum(h.chance * np.exp(h.settings[:, 1]).mean() for h in hypotheses)
    noisy = is_noisy(seen, [pairs[i][0] for i in kept], chances)
    data = seen.data
    posterior = Posterior(
        data.region,
        seen.support,
        seen.resolution,
        data.x,
        data.mean,
        hypotheses,
        list(seen.shared),
        seen.is_deterministic,
        noisy,
    )
    return posterior, float(level)
