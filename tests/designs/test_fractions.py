import itertools

import numpy as np
import pytest

import metalib as ml
from metalib.designs import fractional_factorial

# NIST's Dataplot table DEXRES4, after Box, Hunter and Hunter: inputs, the fewest runs for
# resolution IV, and generators as the numbers of the inputs that are multiplied.
RESOLUTION_IV = [
    (4, 8, "123"),
    (6, 16, "123 234"),
    (7, 16, "123 234 134"),
    (8, 16, "234 134 123 124"),
    (9, 32, "2345 1345 1245 1235"),
    (10, 32, "1234 1235 1245 1345 2345"),
    (11, 32, "123 234 345 134 145 245"),
    (12, 32, "123 124 125 134 135 145 234"),
    (16, 32, "123 124 125 134 135 145 234 235 245 345 12345"),
    (17, 64, "123 124 125 126 134 135 136 145 146 156 234"),
]


def coded(inputs, *size, **options):
    return fractional_factorial({f"x{i}": (-1, 1) for i in range(inputs)}, *size, **options)


def words(x, lengths=(1, 2, 3, 4, 5)):
    """By brute force, the numbers of sets of so many columns whose product is constant."""
    sets = (itertools.combinations(range(x.shape[1]), length) for length in lengths)
    return [sum(abs(x[:, each].prod(axis=1).mean()) == 1 for each in own) for own in sets]


@pytest.mark.parametrize("inputs, runs, generators", RESOLUTION_IV)
def test_as_small_and_as_little_aliased_as_the_published_designs(inputs, runs, generators):
    base = np.array(list(itertools.product([-1, 1], repeat=runs.bit_length() - 1)))
    added = [base[:, [int(i) - 1 for i in each]].prod(axis=1) for each in generators.split()]
    published = words(np.column_stack([base, *added]))
    design = coded(inputs)
    assert (len(design), design.attrs["resolution"]) == (runs, 4)
    ours = words(design.to_numpy())
    assert ours == published if inputs <= 10 else ours <= published


@pytest.mark.parametrize("inputs, runs", [(5, 8), (6, 16), (9, 16), (11, 16), (7, 32)])
def test_no_other_fraction_has_less_aberration(inputs, runs):
    base = np.array(list(itertools.product([-1, 1], repeat=runs.bit_length() - 1)))
    count = base.shape[1]
    subsets = [s for n in range(2, count + 1) for s in itertools.combinations(range(count), n)]
    choices = itertools.combinations([base[:, s].prod(axis=1) for s in subsets], inputs - count)
    lengths = (3, 4) if runs < 32 else (3, 4, 5)
    least = min(words(np.column_stack([base, *added]), lengths) for added in choices)
    assert words(coded(inputs, runs).to_numpy(), lengths) <= least


@pytest.mark.parametrize(
    "inputs, resolution, runs", [(7, 3, 8), (31, 3, 32), (5, 5, 16), (8, 5, 64), (11, 5, 128)]
)
def test_the_most_inputs_that_a_size_can_hold(inputs, resolution, runs):
    assert len(coded(inputs, resolution=resolution)) == runs
    assert len(coded(inputs + 1, resolution=resolution)) == 2 * runs


def test_generators_and_aliases_describe_the_columns():
    design = coded(9, 16)
    for equation in design.attrs["generators"]:
        assert design.eval(equation.replace("=", "==")).all()
    for first, *others in design.attrs["aliases"]:
        assert all(design.eval(f"{first} == {other}").all() for other in others)
    assert coded(3).attrs == {"resolution": None, "generators": [], "aliases": []}


def test_levels_of_any_kind_reach_the_model():
    design = fractional_factorial({"rule": ["a", "b"], "beds": range(4, 9), "load": (0.5, 0.9)}, 4)
    assert design.values.tolist() == [["a", 4, 0.9], ["b", 4, 0.5], ["a", 8, 0.5], ["b", 8, 0.9]]


@pytest.mark.parametrize(
    "inputs, options, message",
    [
        (8, {"size": 8}, r"one of \[16, 32"),
        (5, {"size": 12}, "not 12"),
        (9, {"size": 16, "resolution": 4}, "only resolution 3"),
        (101, {}, "at most 100"),
    ],
)
def test_impossible_fractions_are_refused(inputs, options, message):
    with pytest.raises(ml.MetalibError, match=message):
        coded(inputs, **options)
