"""What a design cannot show: shapes that are zero at all of its points.

Three levels hide a cubic, a centre point hides which input is curved, and two inputs that move
together hide their difference. No run speaks of these, so they keep their prior size.
"""

import itertools

import numpy as np

from metalib.core.data import evenly
from metalib.core.surface import Surface
from metalib.families.polynomial import PolynomialSurface
from metalib.inference import priors

_SWEEP, _BACKGROUNDS = 7, 12  # points along an input, and settings of the others, for its effect
_MOST_POINTS, _MOST_PAIRED = 2000, 12  # of the design that are looked at; of the inputs that pair
_MOST_SHAPES = 40  # the largest are kept, which bounds the size of a saved model
_HIDDEN = 1e-9  # a shape is hidden if it is this small, for its size, at the design's points
_BORROWED = 0.3  # share of the average effect that an input may have though it shows none


def blind_spots(fit: Surface, x: np.ndarray) -> PolynomialSurface | None:
    """A polynomial of mean zero whose variance is that of the hidden shapes, if there are any."""
    terms, sizes = _shapes(fit)
    blank = PolynomialSurface(fit.region, np.zeros(len(terms)), np.empty(0), terms)
    seen = blank.jacobian(x[evenly(len(x), _MOST_POINTS)])
    _, strength, axes = np.linalg.svd(
        seen - seen.mean(axis=0), full_matrices=len(seen) < len(terms)
    )
    shown = axes[: (strength > _HIDDEN * strength[0]).sum()]
    if len(shown) == len(terms) or not sizes.any():
        return None
    # The prior, given that the polynomial takes one value at all the points.
    hidden = np.linalg.svd(shown * sizes)[2][len(shown) :]
    axes, spreads, _ = np.linalg.svd(sizes[:, None] * hidden.T, full_matrices=False)
    root = (axes * spreads)[:, :_MOST_SHAPES]
    root = np.vstack([-seen.mean(axis=0) @ root, root])
    terms = np.vstack([np.zeros_like(terms[0]), terms])
    return PolynomialSurface(fit.region, np.zeros(len(terms)), root, terms)


def _shapes(fit: Surface) -> tuple[np.ndarray, np.ndarray]:
    """Legendre terms of each input and of each pair, and the prior deviation of each."""
    region, effects, bend = fit.region, _effects(fit), _bend(fit)
    effects = np.hypot(effects, _BORROWED * effects.mean())
    unit, shapes = np.eye(len(effects), dtype=int), []
    varied = np.flatnonzero(region.high > region.low)
    for i in varied:
        levels = region.levels[i]
        shares = [priors.HIDDEN_POWERS[0]] * (len(levels) - 1) if levels else priors.HIDDEN_POWERS
        for power, share in enumerate(shares, 1):
            unassigned = priors.HIDDEN_BEND * bend if power == 2 and not levels else 0
            shapes.append((power * unit[i], np.hypot(share * effects[i], unassigned)))
    strongest = sorted(varied[region.numeric[varied]], key=lambda i: -effects[i])[:_MOST_PAIRED]
    for i, j in itertools.combinations(sorted(strongest), 2):
        shapes.append((unit[i] + unit[j], priors.HIDDEN_PAIR * min(effects[i], effects[j])))
    terms, sizes = map(np.array, zip(*shapes, strict=True))
    return terms, sizes


def _effects(fit: Surface) -> np.ndarray:
    """How far the fit moves along each input, on average over the others."""
    region, effects = fit.region, []
    backgrounds = region.sample(_BACKGROUNDS)
    sweep = region.spaced(np.linspace(0, 1, _SWEEP)[:, None].repeat(len(region.inputs), axis=1))
    for i in range(len(region.inputs)):
        x = np.repeat(backgrounds, _SWEEP, axis=0)
        x[:, i] = np.tile(sweep[:, i], _BACKGROUNDS)
        effects.append(np.ptp(fit.mean(x).reshape(_BACKGROUNDS, _SWEEP), axis=1).mean())
    return np.array(effects)


def _bend(fit: Surface) -> float:
    """How far the corners lie from the centre, on average. Any one input may be the cause."""
    region = fit.region
    corners = region.outskirts(0)
    middle = region.spaced(np.full((1, len(region.inputs)), 0.5))
    return float(
        abs(np.mean(fit.mean(corners) - fit.mean(np.where(region.numeric, middle, corners))))
    )
