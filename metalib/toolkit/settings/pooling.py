"""Pooling experiments: their inputs, what was declared of those, and their random numbers."""

from dataclasses import replace
from typing import Any

import pandas as pd

from metalib.constraints import listed
from metalib.core import STREAM, Declaration, Experiment, Point, Roles, of_runs
from metalib.errors import DataError, MetalibError
from metalib.toolkit.settings.subregions import between, union

_SEEDS, _REPLICATIONS = 10**8, 10**7  # that the number of a stream tells apart, within a float


def pooled(first: Experiment, second: Experiment) -> Experiment:
    """The runs of both experiments as one, with all that was declared of either."""
    if second.response != first.response and first.response in second.responses:
        second = second.of(first.response)
    inputs = _joint_inputs(first, second)
    first, second = with_inputs(first, inputs), with_inputs(second, inputs)
    is_common = first.common_random_numbers and second.common_random_numbers
    roles = [
        each.groups.roles._replace(common_random_numbers=is_common) for each in (first, second)
    ]
    for what, ours, theirs in zip(Roles._fields, *roles, strict=True):
        if ours != theirs:
            raise DataError(f"the experiments differ in {what}: {ours}, {theirs}")
    if "replication" in first.runs and "replication" in second.runs:
        same = list(dict.fromkeys([*inputs, "replication", first.response]))
        noisy = first.runs.loc[first.groups.variance[first.groups.point] > 0, same]
        rows = pd.concat([noisy, second.runs[same]])  # which gives both sides the same types
        if len(rows[: len(noisy)].merge(rows[len(noisy) :])) > len(second.runs) / 2:
            raise DataError("the experiments hold the same runs; simulate with another seed")

    # Replication numbers say which runs are paired, unless some are not or the seeds differ.
    seeds = {each.seed for each in (first, second) if each.seed is not None}
    has_streams = STREAM in first.runs or STREAM in second.runs
    if has_streams or len(seeds) > 1 or first.common_random_numbers != second.common_random_numbers:
        _record_streams(first)
        _record_streams(second)
    categorical = {n for each in (first, second) for n in each.runs.select_dtypes("category")}
    table = pd.concat([first.runs, second.runs]).astype(dict.fromkeys(categorical, "category"))
    both = of_runs(table, roles[0], first.responses + second.responses)
    both.seed = min(seeds, default=None) if is_common else None
    both.inactive = first.inactive or second.inactive
    both.notes = list(dict.fromkeys(first.notes + second.notes))
    both.declared = _joint_declaration(first, second).seeing(both.runs)
    both.left_out = pd.concat([first.left_out, second.left_out])
    return both


def _record_streams(experiment: Experiment) -> None:
    """Add the column that says which random numbers each run used."""
    if STREAM in experiment.runs or experiment.seed is None or not experiment.common_random_numbers:
        experiment.runs[STREAM] = experiment.groups.streams()
        return
    start = experiment.seed % _SEEDS * _REPLICATIONS + 1
    experiment.runs[STREAM] = start + experiment.runs.get(
        "replication", experiment.groups.replications()
    )
    if "replication" in experiment.left_out:
        experiment.left_out = experiment.left_out.assign(
            **{STREAM: start + experiment.left_out["replication"]}
        )


def constants_of(experiment: Experiment) -> dict[str, Any]:
    """The value of each input that is held, or that has the same value in all the runs."""
    points = experiment.groups.points
    constant = points.loc[:, points.nunique() == 1]
    return experiment.declared.fixed | {name: own.tolist()[0] for name, own in constant.items()}


def with_inputs(experiment: Experiment, inputs: list[str]) -> Experiment:
    """A copy with those of these inputs that it has or holds. Other constant inputs are held."""
    other, held = experiment.of(experiment.response), constants_of(experiment)
    other.runs = other.runs.assign(**other.declared.fixed)
    other.left_out = other.left_out.assign(**other.declared.fixed)
    varied = [name for name in other.inputs if name not in held]
    other.inputs = list(dict.fromkeys(name for name in inputs + varied if name in [*varied, *held]))
    other.declared = replace(other.declared, fixed=held).for_inputs(other.inputs)
    return other


def _joint_inputs(first: Experiment, second: Experiment) -> list[str]:
    """The inputs of both. One that is held stays so, unless the other side has another value."""
    held = first.declared.fixed | second.declared.fixed
    ours, theirs = constants_of(first), constants_of(second)
    names = dict.fromkeys([*first.inputs, *second.inputs, *(n for n in ours if n in theirs)])
    return [name for name in names if name not in held or ours.get(name) != theirs.get(name)]


def _joint_declaration(first: Experiment, second: Experiment) -> Declaration:
    """An input may take what either declared, and the values at which an undeclared side ran."""
    ours, theirs = (each.declared.for_table(each.runs) for each in (first, second))
    domains = {}
    for name in ours.domains | theirs.domains:
        domain = ours.domains.get(name) or theirs.domains[name]
        if name in ours.domains and name in theirs.domains:
            domains[name] = union(domain, theirs.domains[name])
            continue
        ran = (second if name in ours.domains else first).runs[name].drop_duplicates().tolist()
        if isinstance(domain, list):
            domains[name] = union(domain, ran)
        else:
            domains[name] = between(domain, min(domain.low, *ran), max(domain.high, *ran))
    return Declaration(
        domains, ours.fixed | theirs.fixed, listed(ours.constraints + theirs.constraints)
    )


def at_same_constants(experiment: Experiment, inputs: list[str], held: Point) -> Experiment:
    """The runs with these inputs. An error is raised if they hold another at a different value."""
    if {*experiment.inputs} ^ {*inputs} <= {*held, *experiment.declared.fixed}:
        experiment = with_inputs(experiment, inputs)
    for name, value in experiment.declared.fixed.items():
        if held.get(name, value) != value:
            raise MetalibError(f"the model is for {name} = {held[name]!r}, the runs for {value!r}")
    return experiment
