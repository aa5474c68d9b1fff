"""A small model that records its calls, for the tests of `simulate` and of checkpoints."""

import pandas as pd

DESIGN = {"x": [1, 2, 3]}
CALLS = []


def model(rng, x, shift=0):
    CALLS.append(x)
    return x + shift + rng.normal()


def same(first, second):
    pd.testing.assert_frame_equal(first.runs, second.runs, check_exact=True)
