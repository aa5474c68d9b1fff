"""The settings that may be proposed, and the parts of them that a user asks for.

A subregion encodes points as the full region does.
"""

import itertools
import numbers
from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import on_steps
from metalib.core import (
    SAME,
    Domain,
    Inputs,
    Point,
    Range,
    Region,
    contains,
    domain_of,
    holding,
    in_text,
    listing,
    outline,
)
from metalib.errors import MetalibError, RegionError, check_known, warn
from metalib.text import as_text, as_typed, in_words, is_round, span

_END_STEPS = 1000  # that a range holds at least, when an end that came from the runs is rounded


def between(domain: Domain, low: float, high: float) -> Domain:
    """A list's values between two ends, or a range that is shortened or extended to them."""
    if isinstance(domain, list):
        return [value for value in domain if low <= value <= high]
    if domain.step:
        low = on_steps(low, domain.low, domain.step, np.ceil).item()
    return replace(domain, low=low, high=high, log=domain.log and low > 0) if low <= high else []


def still_seen(domain: Domain, before: list[Any], now: list[Any], is_numeric: bool) -> Domain:
    """The domain without the levels or the ends that a table had `before`, and lacks `now`."""
    if not is_numeric:
        return [each for each in listing(domain) if each in now or each not in before]
    ends, inner = outline(domain), inner_range(*now) if isinstance(domain, Range) else Range(*now)
    low = ends.min() if now[0] <= before[0] <= now[1] else inner.low
    high = ends.max() if now[0] <= before[-1] <= now[1] else inner.high
    return between(domain, low, high)


def inner_range(low: float, high: float) -> Range:
    """The range with its ends rounded inwards, if they are such as a random design's."""
    ends = [low, high]
    for side, rounding in enumerate([np.ceil, np.floor]):
        if high > low and not is_round(end := ends[side]):
            step = 10 ** np.floor(np.log10(min(high - low, abs(end)) / _END_STEPS))
            ends[side] = on_steps(end, 0, step, rounding).item()
    return Range(ends[0], ends[1])


def _is_within_steps(domain: Domain, wide: Domain) -> bool:
    """Whether `wide` is a range that, if it were long enough, would have all these values."""
    if isinstance(wide, list) or not wide.step:
        return isinstance(wide, Range)
    if isinstance(domain, Range) and not domain.step:
        return False
    values = domain if isinstance(domain, list) else [domain.low, domain.low + (domain.step or 0)]
    return bool(np.isclose(on_steps(values, wide.low, wide.step), values, rtol=SAME).all())


def intersection(first: Domain, second: Domain) -> Domain:
    """The values that both have; an empty list if there are none."""
    for own, other in ((first, second), (second, first)):
        if isinstance(own, Range) and isinstance(other, Range) and _is_within_steps(own, other):
            own = replace(own, log=own.log or (other.log and own.low > 0))
            return between(own, max(own.low, other.low), min(own.high, other.high))
    own, other = (first, second) if isinstance(first, list) else (second, first)
    values = listing(own)
    return list(itertools.compress(values, contains(other, pd.Series(values))))


def union(first: Domain, second: Domain) -> Domain:
    """The values that either has. Two ranges also have those in between."""
    for own, other in ((first, second), (second, first)):
        if _is_within_steps(other, own) and outline(other).dtype.kind in "iuf":
            ends = pd.concat([outline(own), outline(other)])
            return between(own, ends.min(), ends.max())
    return list(dict.fromkeys(listing(first) + listing(second)))


def domain_in(region: Region, i: int) -> Domain:
    """The values that an input has in the region."""
    low, high, levels = region.low[i], region.high[i], region.levels[i]
    if levels:
        return [levels[int(code)] for code in region.values.get(i, np.arange(low, high + 1))]
    if i in region.values:
        return region.values[i].tolist()
    step = region.polytope.step[i]
    return Range(low, high, step or None)


def limited(region: Region, domains: Mapping[str, Domain]) -> Region:
    """The subregion in which these inputs have only the values of these domains."""
    low, high = region.low.copy(), region.high.copy()
    steps, values = dict(region.steps), dict(region.values)
    for name, asked in domains.items():
        i = region.inputs.index(name)
        domain, levels = intersection(domain_in(region, i), asked), region.levels[i]
        if not domain:
            raise RegionError(f"{name} was not fitted at any value within {in_text(asked)}")
        if isinstance(domain, Range):
            low[i], high[i], steps[i] = domain.low, domain.high, domain.step or 0
        else:
            values[i] = np.unique(
                np.array(list(map(levels.index, domain)) if levels else domain, float)
            )
            low[i], high[i] = values[i][[0, -1]]
    return replace(region, low=low, high=high, steps=steps, values=values)


def allowed(region: Region) -> Region:
    """The settings that may be proposed: those declared, or else within the range of the runs."""
    declared, domains = region.declared.domains, {}
    for i in np.flatnonzero(region.varies):
        name = region.inputs[i]
        if name in declared or region.numeric[i]:
            domains[name] = declared.get(name) or inner_range(region.low[i], region.high[i])
    return limited(region, domains).constrained(None)


def leaving_free(region: Region, fixed: Point | None) -> Region:
    """Like `holding`, but raise an error if no input is left to vary."""
    part = holding(region, fixed)
    if not part.varies.any():
        raise MetalibError(
            f"fixed must leave an input free, and leaves only {part.describe(part.low)}"
        )
    return part


def undeclared(region: Region, names: list[str]) -> Region:
    """The region in which these inputs may lie between their steps, as a user has asked for."""
    domains = {name: own for name, own in region.declared.domains.items() if name not in names}
    return replace(region, declared=replace(region.declared, domains=domains))


def narrowed(region: Region, within: Inputs | None) -> Region:
    """The allowed settings, with some inputs limited to a range, a list or a value."""
    if not isinstance(within := {} if within is None else within, Mapping):
        raise MetalibError(
            f"within must be a mapping such as {{'beds': (6, 9)}}, and not {within!r:.80}"
        )
    check_known("input", within, region.inputs)
    asked = {name: _asked_for(region, name, given) for name, given in within.items()}
    named = [name for name in asked if isinstance(asked[name], list)]
    return limited(allowed(undeclared(region, named)), asked).constrained(None)


def _asked_for(region: Region, name: str, given: Any) -> Domain:
    """What `within` says of one input. A single value is a list, and None is a fitted end."""
    i = region.inputs.index(name)
    least, greatest = region.low[i], region.high[i]
    if not region.numeric[i]:
        levels = list(given) if isinstance(given, Set) else given
        return region.decode(region.encode(region.point(region.low) | {name: levels}))[
            name
        ].tolist()
    if isinstance(given, numbers.Real):
        given = [given]
    elif isinstance(given, tuple | list) and len(given) == 2:
        low, high = (
            least if given[0] is None else given[0],
            greatest if given[1] is None else given[1],
        )
        given = [low] if low == high else (low, high) if None in given else given
    domain = domain_of(name, given)
    if (ends := outline(domain)).dtype.kind not in "iuf":
        raise MetalibError(f"{name!r} takes numbers, and not {given!r:.80}")
    if ends.min() < least <= ends.max() or ends.min() <= greatest < ends.max():
        warn(
            f"{name} was fitted from {span(least, greatest)} only, so the rest of the requested "
            "range is left out"
        )
    return domain


def range_in_words(region: Region, i: int) -> str:
    """The values that input `i` can take, as text such as "6 to 9" or "fifo or edd"."""
    domain = domain_in(region, i)
    if isinstance(domain, list):
        return in_words(list(map(as_text, domain)), "or")
    steps = f" in steps of {as_typed(domain.step)}" if domain.step not in (None, 1) else ""
    return span(domain.low, domain.high) + steps if region.varies[i] else as_typed(domain.low)
