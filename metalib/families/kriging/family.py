"""Stochastic kriging: a Gaussian process through the points' means, each with its own noise."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from metalib.core.data import Data, evenly
from metalib.core.family import Family
from metalib.core.metamodel import Metamodel
from metalib.core.noise import Noise
from metalib.core.surface import Deviation
from metalib.errors import FitError
from metalib.families.kriging.kernel import JITTER, bump_count, rates_of
from metalib.families.kriging.likelihood import Likelihood
from metalib.families.kriging.process import Process

__all__ = ["Kriging"]

_MOST_POINTS = 5000
_TUNING_POINTS = 400  # the kernel is tuned on at most so many points, then applied to all
_BUMP_PRICE = 3.0  # the gain in log likelihood that uneven lengths must bring
# Kernels are screened roughly. The winner is converged, so that another BLAS finds it again.
_ROUGH = {"maxfun": 50, "ftol": 1e-4, "gtol": 0.05}
_GLANCE = _ROUGH | {"maxfun": 5}
_CONVERGED = {"maxfun": 500, "ftol": 1e-13, "gtol": 1e-4, "maxcor": 30}
_LENGTH_PULL = 0.25  # a weak pull towards lengths near the range settles what few points leave open
# Which kernel is tried while which one leads, and how its log lengths differ at the start.
_NEXT_KERNELS = (
    ("matern52", "gaussian", -0.7),
    ("matern52", "matern32", 0.4),
    ("matern32", "exponential", 1.0),
)


@dataclass(frozen=True)
class Kriging(Family):
    """The kernel and each input's length, which may vary along it, follow from the likelihood.

    The noise comes from the replications; without enough of them, from the residuals.
    """

    @property
    def name(self) -> str:
        return "kriging"

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        size = len(data.x)
        if not 3 <= size <= _MOST_POINTS:
            raise FitError(f"kriging takes 3 to {_MOST_POINTS:,} design points, not {size:,}")
        variances = data.run_variances(weighting)
        df = data.df.sum()
        if variances is None and df >= 5:
            variances = np.full(size, data.df @ data.variance / df)
        if variances is not None:
            surface = _tune(data, variances / data.n, known=True)
        else:
            surface, df = _tune(data, 1 / data.n, known=False), size - 1
            residual = data.mean - surface.held_out(data.x, data.mean, 1 / surface.noise)
            if (
                weighting == "auto"
                and size >= 30
                and surface.noise.mean() > 0.3 * residual.var() > 0
            ):
                features, squares = data.region.features(data.x), residual**2 * data.n
                shape = Noise(features, squares, np.ones(size), trend_only=True).variance
                if shape.max() > 6 * shape.min():
                    surface = _tune(data, shape / shape.mean() / data.n, known=False)
            variances = surface.noise * data.n
        deviation = Deviation.of(
            data.region, data.x, variances if np.ptp(variances) else variances[0]
        )
        return self._model(data, weighting, surface, deviation, df)


def _tune(data: Data, noise: np.ndarray, known: bool) -> Process:
    """Fit the kernel and, unless it is `known`, the scale of the noise."""
    few, inputs = evenly(len(noise), _TUNING_POINTS), data.x.shape[1]
    unit = data.mean.var() + (noise.min() if known else 0) or 1e-30
    y = (data.mean - data.mean.mean())[few] / np.sqrt(unit)
    likelihood = Likelihood(data.region, data.x[few], y, noise[few] / (unit if known else 1))

    def cost(theta: np.ndarray, kernel: str) -> tuple[float, np.ndarray]:
        value, gradient = likelihood(theta, kernel)
        pull = theta * np.r_[0, 0, [_LENGTH_PULL] * inputs, np.ones(len(theta) - 2 - inputs)]
        return value + pull @ theta / 2, gradient + pull

    def descend(
        start: np.ndarray, kernel: str, options: dict[str, float] = _ROUGH
    ) -> tuple[float, str, np.ndarray]:
        bounds = [(-14, 14), (0, 0) if known else (-25, 3), *[(-6, 6)] * (len(start) - 2)]
        found = scipy.optimize.minimize(
            cost, start, (kernel,), "L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return found.fun, kernel, found.x

    def begin(level: float) -> tuple[float, str, np.ndarray]:
        starts = [np.r_[0, level, [length] * inputs] for length in (-2.5, -1.2, 0.0, 1.0)]
        return descend(min(starts, key=lambda start: cost(start, "matern52")[0]), "matern52")

    # Unknown noise has two explanations, much of it or none, and descent finds only the nearer.
    best = first = min(map(begin, [0] if known else [-2, -14]), key=lambda fit: fit[0])
    for after, kernel, stretch in _NEXT_KERNELS:
        if best[1] == after:
            start = best[2] + np.r_[0, 0, [stretch] * inputs]
            best = min(best, descend(start, kernel), key=lambda fit: fit[0])
    if len(y) >= (8 if known else 20) * inputs:
        kernel = "gaussian" if best[1] == "gaussian" else "matern52"
        start = best[2] if kernel == best[1] else first[2]
        # A few steps show whether uneven lengths have anything to offer.
        bent = descend(np.r_[start, np.zeros(inputs * bump_count(len(y), inputs))], kernel, _GLANCE)
        if bent[0] < best[0] - _BUMP_PRICE / 3:
            bent = descend(bent[2], kernel)
        best = bent if bent[0] < best[0] - _BUMP_PRICE else best
    _, kernel, theta = descend(best[2], best[1], _CONVERGED)
    scaled = noise if known else noise * np.exp(theta[1]) * unit
    amplitude = float(np.exp(theta[0]) * unit)
    rates = rates_of(data.region, theta[2:])
    process = Process(data.region, kernel, rates, amplitude, data.x, data.mean, scaled)
    # Each tuned parameter adds about as much error as one more of the fit's effective ones.
    effective = process.variance(data.x[few]) @ (1 / (scaled[few] + JITTER * amplitude))
    return replace(process, widening=float(1 + (len(theta) - 1) / max(effective, len(theta))))
