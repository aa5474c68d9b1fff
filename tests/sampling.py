import pytest


def first_few(cases, count=1):
    """Cases for `parametrize`, of which those after the first few are `long`."""
    return [*cases[:count], *(pytest.param(each, marks=pytest.mark.long) for each in cases[count:])]
