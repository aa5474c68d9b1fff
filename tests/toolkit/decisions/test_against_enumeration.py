"""Generated spaces of every kind of input, in any units, against brute force in exact fractions."""

import itertools
import operator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import metalib as ml

pytestmark = pytest.mark.filterwarnings("ignore::metalib.MetalibWarning")

RELATIONS = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, "==": operator.eq}
UNITS = [Fraction(1), Fraction(1, 2), Fraction(1, 10**6), Fraction(1000), Fraction(1, 100)]
GRID = 21  # values of a continuous input at which the brute force looks


def number(value):
    return int(value) if value.denominator == 1 else float(value)


def exact(value):
    return Fraction(str(value)) if isinstance(value, float) else Fraction(int(value))


@dataclass
class Space:
    ranges: dict
    values: dict  # of each input; for a continuous one, some of them
    continuous: list
    rules: list  # (coefficients, relation, bound)

    @property
    def constraints(self):
        return [
            f"{' + '.join(f'{number(c)!r}*{name}' for name, c in terms.items())} {relation} "
            f"{number(bound)!r}"
            for terms, relation, bound in self.rules
        ]

    def satisfies(self, point):
        for terms, relation, bound in self.rules:
            total = sum(c * exact(point[name]) for name, c in terms.items())
            slack = sum(
                abs(c) * (self.width(name) / 10**8 + abs(self.values[name][0]) / 10**12)
                for name, c in terms.items()
                if name in self.continuous
            )
            is_near = relation != "<" and abs(total - bound) <= slack
            if not (RELATIONS[relation](total, bound) or is_near):
                return False
        return True

    def width(self, name):
        return self.values[name][-1] - self.values[name][0]

    def feasible(self):
        points = (
            dict(zip(self.values, each, strict=True))
            for each in itertools.product(*self.values.values())
        )
        return pd.DataFrame([point for point in points if self.satisfies(point)])

    def check(self, table):
        """Every row is a setting that was declared."""
        for point in pd.DataFrame(table)[list(self.values)].drop_duplicates().to_dict("records"):
            for name, values in self.values.items():
                if name in self.continuous:
                    assert values[0] <= point[name] <= values[-1], (name, point)
                else:
                    assert point[name] in values, (name, point)
            assert self.satisfies(point), (self.constraints, point)

    def scaled(self, name, column):
        values = self.values[name]
        if isinstance(values[0], str):
            return pd.Series(column).map(values.index).to_numpy(float) / len(values)
        return (np.asarray(column, float) - values[0]) / (float(values[-1]) - values[0])

    def mean(self, points):
        """A bowl whose least value is at another place in each input."""
        places = np.linspace(0.23, 0.86, len(self.values))
        pairs = zip(self.values, places, strict=True)
        return sum((self.scaled(name, points[name]) - place) ** 2 for name, place in pairs)

    def model(self, rng, **point):
        mean = self.mean({name: [value] for name, value in point.items()})[0]
        return {"y": mean + rng.normal(0, 0.01)}


def generated(seed, may_be_continuous=True):
    """Two to four inputs, and up to three constraints that one of their settings satisfies."""
    rng = np.random.default_rng(seed)
    kinds = ["whole", "stepped", "listed", "switch", "text"] + [
        "continuous"
    ] * 2 * may_be_continuous
    space, units = Space({}, {}, [], []), {}
    for name in "abcd"[: rng.integers(2, 5)]:
        kind = rng.choice(kinds if space.values else kinds[:3])
        unit, origin = UNITS[rng.integers(len(UNITS))], int(rng.choice([0, 0, 1, -4, 100_000]))
        places = range(int(rng.integers(4, 9)))
        if kind == "whole":
            unit = Fraction(int(rng.choice([1, 1, 5, 100])))
        elif kind == "listed":
            places = sorted(rng.choice(20, 4, replace=False).tolist())
        elif kind == "continuous":
            places = [Fraction(place, 4) for place in range(GRID)]
            space.continuous.append(name)
        values = [number((origin + place) * unit) for place in places]
        low, high = values[0], values[-1]
        space.ranges[name], space.values[name] = {
            "whole": lambda: (range(low, high + 1, int(unit)), values),  # noqa: B023
            "stepped": lambda: (ml.Range(low, high, step=number(unit)), values),  # noqa: B023
            "listed": lambda: (values, values),  # noqa: B023
            "continuous": lambda: ((low, high), values),  # noqa: B023
            "switch": lambda: ([False, True], [False, True]),
            "text": lambda: (["+u", "v", "NA"], ["+u", "v", "NA"]),
        }[kind]()
        if kind != "text":
            units[name] = Fraction(1) if kind == "switch" else unit
    witness = {
        name: exact(space.values[name][rng.integers(len(space.values[name]))]) for name in units
    }
    for _ in range(rng.integers(4)):
        names = rng.choice(list(units), rng.integers(min(2, len(units)), len(units) + 1), False)
        factor = UNITS[rng.integers(len(UNITS))]
        terms = {str(n): factor * int(rng.choice([-3, -1, 1, 1, 2, 7])) / units[n] for n in names}
        total = sum(c * witness[name] for name, c in terms.items())
        relation, room = rng.choice([*RELATIONS, "both"]), factor * int(rng.integers(6))
        if relation == "both":
            space.rules += [(terms, "<=", total), (terms, ">=", total)]
        else:
            shift = {"<=": room, "<": room + factor, ">=": -room, "==": 0}[relation]
            space.rules.append((terms, str(relation), total + shift))
    return space


def unconstrained_model(space):
    design = ml.designs.latin_hypercube(space.ranges, 60, seed=1)
    return ml.fit(ml.Experiment(design.assign(y=space.mean(design)), list(design), "y"), 2)


@pytest.mark.parametrize("seed", range(40))
def test_a_design_has_only_allowed_settings_and_repeats_none_needlessly(seed):
    space = generated(seed)
    design = ml.designs.latin_hypercube(space.ranges, 8, seed=seed, constraints=space.constraints)
    space.check(design)
    if space.rules and not space.continuous:
        assert len(design.drop_duplicates()) >= min(len(space.feasible()), 8) - 1


@pytest.mark.parametrize("seed", range(40))
def test_optimize_equals_enumeration(seed, tmp_path):
    space = generated(seed, may_be_continuous=False)
    unconstrained_model(space).save(tmp_path / "model.json")
    model = ml.load(tmp_path / "model.json")
    best = ml.optimize(model, constraints=space.constraints)
    space.check([best.point])
    assert best.value == pytest.approx(model.predict(space.feasible()).min(), abs=1e-9)


@pytest.mark.parametrize("seed", [*range(100, 115), 1199, 5088])
def test_optimize_is_as_good_as_a_grid_if_some_inputs_are_continuous(seed):
    space = generated(seed)
    model = unconstrained_model(space)
    best = ml.optimize(model, constraints=space.constraints)
    space.check([best.point])
    assert best.value <= model.predict(space.feasible()).min() + 1e-4


@pytest.mark.parametrize(
    "seed", [200, 201, 202, *(pytest.param(s, marks=pytest.mark.long) for s in range(203, 230))]
)
@pytest.mark.slow
def test_a_study_proposes_only_allowed_settings_however_it_goes_on(seed, tmp_path):
    space = next(
        each for k in itertools.count() if len((each := generated(seed + 1000 * k)).feasible()) > 8
    )
    rules = {"constraints": space.constraints}
    choice = ml.decide(space.model, space.ranges, 60, minimize="y", seed=seed, **rules)
    space.check(choice.runs.runs)
    space.check(choice.alternatives)

    choice.models["y"].save(tmp_path / "model.json")
    model = ml.load(tmp_path / "model.json")
    space.check([ml.optimize(model).point])
    plan = ml.suggest(model, choice.runs, 12)
    space.check(plan)

    both = choice.runs + ml.simulate(space.model, plan, seed=seed)
    ml.claims.write_csv(both.runs, tmp_path / "runs.csv")
    runs = ml.read(tmp_path / "runs.csv", space.ranges, "y", **rules)
    assert len(runs.runs) == len(both.runs)
    space.check(ml.decide(space.model, runs, 40, minimize="y", seed=seed + 1).runs.runs)
