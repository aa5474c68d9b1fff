import pytest


def first_only(cases):
    """Cases for `parametrize`, of which all but the first are `long`."""
    return [cases[0], *(pytest.param(each, marks=pytest.mark.long) for each in cases[1:])]
