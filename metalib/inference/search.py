"""From the runs to the posterior: finding the hypotheses that matter."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from metalib.core.data import Data, evenly
from metalib.core.linked import Fit, noise_level
from metalib.core.observations import Observations, tiny
from metalib.core.regression import Regression
from metalib.core.scales import Scale
from metalib.core.support import Support
from metalib.core.surface import Deviation, chunked, one_thread
from metalib.core.thinning import thinned
from metalib.families.curves.catalogue import TRENDS
from metalib.families.curves.curve import Curve
from metalib.families.kriging.hypothesis import Tangent
from metalib.families.kriging.posterior import Posterior
from metalib.inference import priors
from metalib.inference.formulas import Attempt, attempts
from metalib.inference.mixture import mixture, weigh
from metalib.inference.noise import is_clear, learn_noise
from metalib.inference.tails import heavy_tailed
from metalib.inference.tuning import Form, Tuning

# These set the effort, not the answer: more of any of them changes little.
_TUNING_POINTS = 320  # settings are tuned on at most so many points, then applied to all
_WINDOW = 10.0  # a hypothesis whose log evidence trails by more is not varied further
_FORMULA_WINDOW = 4.0  # likewise around a formula, where less is to be gained
_EFFORT = 5000  # the processes that are tuned, times the points ...
_FEWEST_TUNINGS = 5  # ... but at least so many beyond the pilots
_PROBES = 100  # points at which a curve is checked against the bounds
_FORMULAS = 8  # the most promising, which get a process of their own
_MANY_POINTS = 200  # evidence is then decisive, and runners-up need less attention
_NEXT_KERNELS = {
    "cauchy": ["matern52"],
    "matern52": ["cauchy", "matern32"],
    "matern32": ["exponential"],
    "exponential": [],
}


@dataclass(frozen=True)
class Question:
    """What is settled beforehand."""

    support: Support
    scale: str = "auto"
    weighting: str = "auto"
    formulas: bool = True

    @property
    def scales(self) -> list[Scale]:
        if self.scale != "auto":
            return [Scale(self.scale, self.support)]
        return list(dict.fromkeys([Scale("raw", self.support), Scale.natural(self.support)]))


@dataclass(frozen=True, eq=False)
class Inference:
    posterior: Posterior
    seen: Observations
    deviation: Deviation  # of one run
    attempts: list[Attempt]


def infer(data: Data, question: Question, own: Regression | None = None) -> Inference:
    """The posterior, with the user's `own` curve among its hypotheses. The runs remember it."""
    known = data.groups.derived if data.is_whole and own is None else {}
    region = data.region
    box = *region.inputs, *region.low, *region.high, *region.whole, *region.log_spaced
    key = question, box, data.table is None
    if key not in known:
        with one_thread(), np.errstate(all="ignore"):
            known[key] = _infer(thinned(data), question, own)
    return known[key]


def _infer(data: Data, question: Question, own: Regression | None) -> Inference:
    seen = Observations.of(data, question.support, question.weighting)
    rows = evenly(len(data.x), _TUNING_POINTS)
    if not seen.known and question.weighting == "auto":
        seen = learn_noise(seen, question.scales, rows)
    elif question.weighting == "auto" and (heavy := heavy_tailed(data, question.support)):
        seen = replace(seen, power=heavy.power, dispersion=heavy.dispersion)
    few = seen if len(rows) == len(data.x) else seen.take(rows)
    pilots = _pilots(few, question)
    processes = _vary(pilots)
    tried, starts = _formulas(pilots, seen, rows) if question.formulas else ([], [])
    if own is not None:
        starts += _own_start(own, pilots)
    around = _settle(starts, max(t.evidence for t in processes))
    tunings, evidences = weigh(processes, around, seen)
    posterior, level = mixture(tunings, evidences, few, seen)
    variances = level * seen.variance(chunked(posterior.mean, data.x)) * data.n
    region = data.region.as_spaced()
    return Inference(posterior, seen, Deviation.of(region, data.x, variances), tried)


def _pilots(seen: Observations, question: Question) -> list[Tuning]:
    """A first process for each coding and scale, with noise and, if that may be so, without."""
    codings = seen.data.region.codings()
    forms = [Form(region, scale) for region in codings for scale in question.scales]
    pilots = [Tuning.first(form, seen) for form in forms]
    if seen.is_plainly_noisy or (len(seen.data.x) >= _MANY_POINTS and all(map(is_clear, pilots))):
        return pilots
    possible = [form for form in forms if form.scale.name == "raw" or not seen.on_bound]
    return pilots + [Tuning.first(replace(form, exact=True), seen) for form in possible]


def _vary(pilots: list[Tuning]) -> list[Tuning]:
    """The pilots and, best first, their neighbours: another kernel, or uneven lengths."""
    found = {t.form.key: t for t in pilots}
    waiting = list(pilots)
    most = max(_EFFORT // len(pilots[0].f), len(pilots) + _FEWEST_TUNINGS)
    while waiting and len(found) < most:
        tuning = max(waiting, key=lambda t: t.evidence)
        waiting.remove(tuning)
        if tuning.evidence < max(t.evidence for t in found.values()) - _WINDOW:
            break
        others = [tuning.changed(kernel=name) for name in _NEXT_KERNELS[tuning.form.kernel]]
        for start in [tuning.changed(uneven=True), *others]:
            if start.form.key not in found:
                found[start.form.key] = start.descend()
                waiting.append(found[start.form.key])
    return list(found.values())


def _formulas(
    pilots: list[Tuning], seen: Observations, rows: np.ndarray
) -> tuple[list[Attempt], list[Tuning]]:
    """Every formula's fit to all the points, and starts for the most promising of them."""
    tried, ranked = [], []
    noisy = [pilot for pilot in pilots if not pilot.form.exact]
    for pilot in noisy:
        coded = seen.coded(pilot.form.region)
        for attempt in attempts(coded, pilot.form.scale, pilot.start_on(seen)):
            if attempt.name not in TRENDS:
                tried.append(attempt)
            if not attempt.fit or attempt.flaw:
                continue
            fit, chance = attempt.fit, attempt.chance
            hosts = [(pilot, fit.surface)]
            if isinstance(fit.family, Curve):
                hosts = _hosts(fit.surface, noisy)
            for host, trend in hosts:
                f = host.held(trend.mean(seen.data.x))
                promise = np.log(chance) + _promise(fit, seen, host, f)
                start = partial(host.around, trend, chance, f[rows], fit.level)
                ranked.append((np.nan_to_num(promise, nan=-np.inf), start))
    most = _FORMULAS if len(rows) < _MANY_POINTS else _FORMULAS // 2
    ranked.sort(key=lambda entry: -entry[0])
    return tried, [start() for _, start in ranked[:most]]


def _hosts(curve: Regression, pilots: list[Tuning]) -> list[tuple[Tuning, Regression]]:
    """A curve of the mean itself may be off by an amount, or by a factor: it has both scales."""
    hosts: list[tuple[Tuning, Regression]] = []
    for pilot in pilots:
        form, seen = pilot.form, pilot.seen
        values = curve.mean(form.region.sample(_PROBES))
        possible = form.scale.name == "raw" or seen.support.room(values).min() > seen.resolution
        if possible and not form.exact and not form.region.logs.any():
            hosts.append((pilot, Tangent.of(curve, form.scale, seen.resolution)))
    return hosts


def _promise(fit: Fit, seen: Observations, host: Tuning, f: np.ndarray) -> float:
    """About the log evidence of the formula alone, with each term charged as in its prior."""
    level = np.maximum(np.nan_to_num(fit.level, nan=1), tiny(np.ones(1)))
    mean = fit.scale.unclipped(fit.surface.mean(seen.data.x))
    misfit = seen.deviance(mean).sum() / level
    terms = len(fit.surface.theta) - 1
    _, variance = seen.linearise(host.form.scale, f)
    information = host.unit * (1 / variance).sum() / level
    price = terms * np.log1p(priors.FORMULA_VARIANCE * information / max(terms, 1))
    return float(-(misfit + len(fit.f) * np.log(level) + price) / 2)


def _own_start(own: Regression, pilots: list[Tuning]) -> list[Tuning]:
    seen = pilots[0].seen
    mean = own.mean(seen.data.x)
    if not np.isfinite(mean).all():
        return []
    level = noise_level(seen, mean, len(own.theta))
    return [
        host.around(trend, priors.OWN_CURVE, host.held(trend.mean(seen.data.x)), level)
        for host, trend in _hosts(own, pilots)
    ]


def _settle(starts: list[Tuning], best: float) -> list[Tuning]:
    """The processes around formulas, with uneven lengths too for those that stand a chance."""
    even = [start.descend() for start in starts]
    best = max([best, *(t.evidence for t in even)])
    near = [t for t in even if t.evidence > best - _FORMULA_WINDOW]
    return even + [t.changed(uneven=True).descend() for t in near]
