"""The core: inputs, runs, `simulate`, and the `Metamodel` that every family gives."""

from metalib.core.collector import ResultCollector
from metalib.core.data import Data, PointStats, Statistic, failed_design_points, region_of
from metalib.core.encoding import Inactive, filled
from metalib.core.experiment import (
    ERROR,
    FAILED,
    TRIED,
    Experiment,
    declare,
    failed_points,
    failure_code_warnings,
    of_runs,
)
from metalib.core.family import Family, assemble, check_fit, fit_family
from metalib.core.groups import (
    FIRST_ROWS,
    MOST_CODES,
    STREAM,
    Groups,
    Roles,
    beside,
    first_rows,
    group_numbers,
    moments,
)
from metalib.core.inputs import (
    SAME,
    Declaration,
    Domain,
    Inputs,
    Point,
    Range,
    as_data,
    contains,
    domain_of,
    ends_of,
    in_text,
    listing,
    outline,
)
from metalib.core.metamodel import (
    Metamodel,
    check_model,
    data_for,
    from_parts,
    is_validation_data,
    need_mean,
    need_noise,
    runs_of,
    source_of,
    with_parts,
)
from metalib.core.numerics import (
    HUGE,
    LAST_DIGITS,
    TINY,
    cholesky,
    chunked,
    decompose,
    evenly,
    finite,
    mean_and_error,
    one_thread,
    rounding_variance,
    tails,
)
from metalib.core.prediction import FittedModel, MeanDistribution, RunShape
from metalib.core.region import WIDEST_RATIO, Region, holding, point_with
from metalib.core.replication import (
    ExternalModel,
    Failure,
    Job,
    Model,
    Options,
    Outcome,
    Result,
    Run,
    borrowed_generators,
)
from metalib.core.simulation import execute, plan, replay, simulate
from metalib.core.support import LINKS, Bounds, Identity, Link, Support, link_named, natural_link
from metalib.core.surface import NoiseSD, Program, Surface
