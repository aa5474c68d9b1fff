"""Regular two-level fractional factorial designs, in coded units of -1 and +1.

With 2^m runs, the first m inputs form a full factorial. Every other input is a product of some of
them, and an integer represents that product: bit i is set if input i is one of its factors.
"""

import itertools
from typing import Any

import numpy as np

from metalib.core import domain_of, outline
from metalib.errors import MetalibError

_MOST_RUNS, _MOST_INPUTS = 512, 100
_KEPT = 40  # the width of the beam search: partial designs kept at each step
_LONGEST_WORD = 8  # longest word length that the search compares; higher powers would overflow


def two_levels(name: str, given: Any) -> tuple[object, object]:
    """The low and the high level of an input: the first and the last of those given."""
    is_pair = isinstance(given, list) and len(given) == 2  # which is two levels either way
    domain = domain_of(name, tuple(given) if is_pair else given)
    values = [given[0], given[-1]] if isinstance(given, range) else outline(domain).tolist()
    if values[0] == values[-1]:
        raise MetalibError(f"{name!r} needs two levels, not {given!r}")
    return values[0], values[-1]


def sizes_to_try(inputs: int, size: int | None) -> list[int]:
    """The requested number of runs if it is possible, or by default every possible number."""
    if inputs > _MOST_INPUTS:
        raise MetalibError(f"a fractional factorial has at most {_MOST_INPUTS} inputs")
    powers = (2**power for power in range(inputs + 1))
    sizes = [each for each in powers if inputs < each <= _MOST_RUNS]
    if size is not None and size not in sizes:
        raise MetalibError(f"for {inputs} inputs the size must be one of {sizes}, not {size!r}")
    return sizes if size is None else [int(size)]


def products(runs: int) -> np.ndarray:
    """The ±1 matrix whose column j is the product that j represents, in standard run order."""
    low_inputs = ~np.arange(runs)[:, None] & np.arange(runs)
    return 1 - 2 * (np.bitwise_count(low_inputs).astype(int) % 2)


def least_aberration(inputs: int, runs: int) -> list[int]:
    """The columns of the design with the least aberration (fewest short words) that was found.

    A design that uses only products of an odd number of inputs always has resolution IV or more, so
    those products are also searched separately.
    """
    every = [column for column in range(1, runs) if column.bit_count() > 1]
    odd = [column for column in every if column.bit_count() % 2]
    found = [_search(inputs, runs, every)]
    if inputs <= runs // 2:
        found.append(_search(inputs, runs, odd))
    return min(found)[1]


def _search(inputs: int, runs: int, candidates: list[int]) -> tuple[tuple[int, ...], list[int]]:
    """Add one input at a time to the best designs so far (a beam search)."""
    table = products(runs)
    basic = [2**i for i in range(runs.bit_length() - 1)]
    best: dict[tuple[int, ...], list[int]] = {(): basic}
    for _ in range(inputs - len(basic)):
        larger: dict[tuple[int, ...], list[int]] = {}
        for columns in best.values():
            unused = [column for column in candidates if column not in columns]
            row_sums = table[:, columns].sum(axis=1)[:, None] + table[:, unused]
            for column, moments in zip(unused, _moments(row_sums), strict=True):
                larger.setdefault(moments, [*columns, column])
        best = dict(sorted(larger.items())[:_KEPT])
    return min(best.items())


def _moments(row_sums: np.ndarray) -> list[tuple[int, ...]]:
    """For each design, the sums over its runs of (x1 + ... + xk)^t, for t = 3, 4, ...

    The sum for t increases with the number of words of length t, and otherwise depends only on
    shorter words. So these tuples sort designs in the same order as their word-length patterns.
    """
    sums = [(row_sums**power).sum(axis=0) for power in range(3, _LONGEST_WORD + 1)]
    return list(map(tuple, np.transpose(sums).tolist()))


def resolution(columns: list[int]) -> int | None:
    """The length of the shortest word: the fewest columns whose product is constant."""
    fewest = {0: 0}  # for each product, the fewest of the columns so far that give it
    lengths = []
    for column in columns:
        if column in fewest:
            lengths.append(fewest[column] + 1)
        for product, count in list(fewest.items()):
            fewest[product ^ column] = min(count + 1, fewest.get(product ^ column, count + 1))
    return min(lengths, default=None)


def generators(names: list[str], columns: list[int]) -> list[str]:
    """The design generators as equations, such as "D = A*B*C"."""
    equations = []
    for name, column in zip(names, columns, strict=True):
        factors = [each for i, each in enumerate(names) if column >> i & 1]
        if len(factors) > 1:
            equations.append(f"{name} = {'*'.join(factors)}")
    return equations


def aliases(names: list[str], columns: list[int]) -> list[list[str]]:
    """The groups of main effects and two-factor interactions that share a column."""
    groups = {column: [name] for name, column in zip(names, columns, strict=True)}
    for (a, first), (b, second) in itertools.combinations(zip(names, columns, strict=True), 2):
        groups.setdefault(first ^ second, []).append(f"{a}*{b}")
    return [group for group in groups.values() if len(group) > 1]
