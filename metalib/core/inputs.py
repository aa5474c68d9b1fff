"""What users declare of the inputs: their ranges or values, those held fixed, and constraints.

A `Declaration` is parsed once, and passes from a design to its runs, their models, and the designs
that go on from them. A design holds it in its `attrs`, as plain data.
"""

import math
import numbers
from collections.abc import Mapping, Sequence, Set
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from metalib.constraints import Texts, check_one_reading, listed, on_steps, parse_constraints
from metalib.errors import MetalibError, warn
from metalib.text import as_typed

Point = Mapping[str, Any]  # a value for each of some inputs
Inputs = Mapping[str, Any]  # for each input, what `domain_of` takes
PLANNED = "replications", "first_replication"  # the columns of a design that are not inputs

_KEY = "metalib declaration"  # in a design's `attrs`
SAME = 1e-12  # the relative difference of two values that count as one
_MOST_VALUES = 10_000_000  # of a range that is turned into a list


@dataclass(frozen=True)
class Range:
    """The values of a numeric input, wherever ranges are taken: in steps, or on a log scale.

    Args:
        low: The least value.
        high: The greatest value. With a step, it is lowered to the last value that is reached.
        step: The distance between values, from `low` on. By default every value is allowed.
        log: Whether to spread designs and searches evenly over the logarithm of the input.

    Raises:
        MetalibError: The ends are not in order, the step is not positive, or `log` is asked of a
            range that does not lie above 0.

    Example:
        >>> import metalib as ml
        >>> ranges = {"hours": ml.Range(1, 2, step=0.5), "rate": ml.Range(0.01, 1, log=True)}
        >>> ml.designs.lattice(ranges, 3).head(4).to_dict("list")
        {'hours': [1.0, 1.0, 1.0, 1.5], 'rate': [0.01, 0.1, 1.0, 0.01]}
    """

    low: float
    high: float
    step: float | None = None
    log: bool = False

    def __post_init__(self) -> None:
        given = [self.low, self.high, 1 if self.step is None else self.step]
        if not all(isinstance(each, numbers.Real) and math.isfinite(each) for each in given):
            raise MetalibError(f"a Range takes finite numbers, not {self!r}")
        if self.low > self.high or given[2] <= 0 or (self.log and self.low <= 0):
            raise MetalibError(f"{self!r} needs low <= high, a step above 0, and low > 0 for log")
        is_whole = self.step is not None and self.low % 1 == self.step % 1 == 0
        high = on_steps(self.high, self.low, self.step, np.floor) if self.step else self.high
        kind = int if is_whole else float
        vars(self).update(low=kind(self.low), high=kind(high), step=self.step and kind(self.step))


Domain: TypeAlias = Range | list[Any]  # the values that one input may take


def domain_of(name: str, given: Any) -> Domain:
    """Parse a (low, high), a `Range`, a `range`, a list or a set of values, or `as_data` of one."""
    if isinstance(given, Mapping) and set(given) == {"values"}:
        return _values(name, given["values"])
    if isinstance(given, Mapping) and {"low", "high"} <= set(given) <= {
        "low",
        "high",
        "step",
        "log",
    }:
        return Range(**given)
    if isinstance(given, Range):
        return given
    if isinstance(given, range) and given:
        return Range(min(given[0], given[-1]), max(given[0], given[-1]), abs(given.step))
    if isinstance(given, Set):
        return sorted(_values(name, list(given)))
    if np.ndim(given) == 1 and (len(given) != 2 or np.asarray(given).dtype.kind not in "iuf"):
        return _values(name, given)
    low, high = ends_of(name, given)
    if isinstance(given, list) and np.asarray(given).dtype.kind in "iu":
        pair = ", ".join(map(str, given))
        warn(
            f"{name} = [{pair}] is taken as a range, with every fraction in between. Write the "
            f"tuple ({pair}) for that, or the set {{{pair}}} for just the two values"
        )
    return Range(low, high)


def _values(name: str, given: Sequence[Any]) -> list[Any]:
    values = [each.item() if isinstance(each, np.generic) else each for each in given]
    kinds = {pd.api.types.infer_dtype([each], skipna=False) for each in values}
    if not values:
        raise MetalibError(f"{name!r} has no values in {given!r}")
    if not (kinds <= {"integer", "floating"} or kinds in ({"string"}, {"boolean"})):
        raise MetalibError(f"the levels of {name!r} must be all text or all numbers: {given!r}")
    if "floating" in kinds and not np.isfinite(values).all():
        raise MetalibError(f"the values of {name!r} must be finite: {given!r}")
    return list(dict.fromkeys(values))


def ends_of(name: str, pair: object) -> tuple[float, float]:
    ends = np.asarray(None if isinstance(pair, range) else pair)
    numeric = ends.shape == (2,) and ends.dtype.kind in "iuf"
    if not (numeric and np.isfinite(ends).all() and ends[0] < ends[1]):
        raise MetalibError(f"the range of {name!r} must be (low, high), not {pair!r}")
    return float(ends[0]), float(ends[1])


def as_data(domain: Domain) -> dict[str, Any]:
    """A domain as JSON, YAML and a notebook's parameters can hold it."""
    return {"values": domain} if isinstance(domain, list) else asdict(domain)


def outline(domain: Domain) -> pd.Series:
    """A list's values or a range's ends, with the type that the input's column has."""
    return pd.Series(domain if isinstance(domain, list) else [domain.low, domain.high])


def in_text(domain: Domain) -> str:
    if isinstance(domain, list):
        return repr(domain)
    steps = f" in steps of {as_typed(domain.step)}" if domain.step else ""
    return f"{as_typed(domain.low)} to {as_typed(domain.high)}{steps}"


def contains(domain: Domain, values: pd.Series) -> np.ndarray:
    """Which of the values the domain has, but for rounding error."""
    if isinstance(domain, list):
        return values.isin(domain).to_numpy()
    x = pd.to_numeric(values, errors="coerce").to_numpy(float)
    nearest = np.clip(x, domain.low, domain.high)
    nearest = on_steps(nearest, domain.low, domain.step) if domain.step else nearest
    return np.isclose(x, nearest, rtol=SAME, atol=SAME * (domain.high - domain.low))


def listing(domain: Domain) -> list[Any]:
    """All the values of a list, or of a range with steps."""
    if isinstance(domain, list):
        return domain
    assert domain.step
    count = round((domain.high - domain.low) / domain.step) + 1
    if count > _MOST_VALUES:
        raise MetalibError(f"{in_text(domain)} has more than {_MOST_VALUES:,} values to list")
    values = on_steps(domain.low + domain.step * np.arange(count), domain.low, domain.step)
    return values.astype(type(domain.low)).tolist()


@dataclass(frozen=True)
class Declaration:
    """What was declared. An input that has no domain here gets the range of its runs."""

    domains: dict[str, Domain] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)  # held, and not among the runs' inputs
    constraints: list[str] = field(default_factory=list)
    # Each input's least and greatest value, or its levels, in the table that this was declared for.
    seen: dict[str, list[Any]] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def parse(cls, inputs: Inputs) -> "Declaration":
        """The declaration of these ranges. An input whose range is None is not declared."""
        for name in {*PLANNED, "replication"} & set(inputs):
            raise MetalibError(f"an input cannot be named {name!r}, which designs use for the runs")
        return cls(
            {name: domain_of(name, given) for name, given in inputs.items() if given is not None}
        )

    @classmethod
    def of_ranges(cls, ranges: Inputs, constraints: Texts = None) -> "Declaration":
        """The declaration for a design, which needs the range of every input."""
        if not ranges:
            raise MetalibError("a design needs at least one input")
        for name in (name for name, given in ranges.items() if given is None):
            ends_of(name, None)
        return cls.parse(ranges).constrained(constraints, list(ranges))

    @classmethod
    def carried_by(cls, table: object) -> "Declaration":
        """What a design's `attrs` hold. It may be out of date; see `for_table`."""
        data = getattr(table, "attrs", {}).get(_KEY, {})
        return cls(**data | {"domains": cls.parse(data.get("domains", {})).domains})

    def attached_to(self, design: pd.DataFrame) -> pd.DataFrame:
        """The design with this in its `attrs`, and with a column for each input that is held."""
        design = design.assign(**self.fixed)
        domains = {name: as_data(domain) for name, domain in self.domains.items()}
        if self != Declaration():
            design.attrs[_KEY] = vars(self.seeing(design)) | {"domains": domains}
        return design

    def seeing(self, table: pd.DataFrame) -> "Declaration":
        """As declared for this table, whatever values it has."""
        return replace(self, seen={name: _seen(table[name]) for name in self.domains})

    def for_table(self, table: pd.DataFrame) -> "Declaration":
        """What still holds of a table that the user may have filtered or transformed.

        pandas keeps `attrs` through such edits. A range loses an end if the table has lost its
        extreme there, and is forgotten if the table has new values that it does not allow.
        """
        domains = {}
        for name, domain in self.domains.items():
            if name not in table:
                continue
            now, before = _seen(table[name]), self.seen.get(name)
            if before in (now, None):
                domains[name] = domain
            elif contains(domain, table[name].dropna()).all() and now:
                from metalib.toolkit.settings import still_seen

                domains[name] = still_seen(domain, before, now, table[name].dtype.kind in "iuf")
        held = {
            name: table[name].drop_duplicates().tolist() if name in table else [value]
            for name, value in self.fixed.items()
        }
        fixed = {name: values[0] for name, values in held.items() if len(values) == 1}
        return replace(self, domains=domains, fixed=fixed).seeing(table)

    def for_inputs(self, inputs: Sequence[str]) -> "Declaration":
        """For runs that have these inputs. A constraint on others is dropped, with a warning."""
        fixed = {name: value for name, value in self.fixed.items() if name not in inputs}
        constraints = []
        for text in self.constraints:
            try:
                parse_constraints(text, inputs, [True] * len(inputs), fixed)
                constraints.append(text)
            except MetalibError as error:
                warn(f"a constraint of the design is dropped: {error}")
        domains = {name: domain for name, domain in self.domains.items() if name in inputs}
        return Declaration(domains, fixed, constraints, self.seen)

    def constrained(self, constraints: Texts, inputs: Sequence[str]) -> "Declaration":
        """With these constraints as well."""
        for text in listed(constraints):
            if text not in self.constraints:
                check_one_reading(text, [*inputs, *self.fixed])
        return replace(self, constraints=listed(self.constraints + listed(constraints)))


def _seen(column: pd.Series) -> list[Any]:
    values = column.dropna().drop_duplicates()
    if column.dtype.kind in "iuf":
        return values.sort_values().iloc[[0, -1]].tolist() if len(values) else []
    return sorted(values.tolist(), key=str)
