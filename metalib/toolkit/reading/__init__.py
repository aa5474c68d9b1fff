"""From results files and DataFrames to an `Experiment`."""

from metalib.toolkit.reading.opening import ReadOptions, files_of
from metalib.toolkit.reading.points import read_points
from metalib.toolkit.reading.rows import runs_of_several_rows
from metalib.toolkit.reading.several import PER_RUN
from metalib.toolkit.reading.sharing import shares_random_numbers
from metalib.toolkit.reading.tables import read

__all__ = [
    "PER_RUN",
    "ReadOptions",
    "files_of",
    "read",
    "read_points",
    "runs_of_several_rows",
    "shares_random_numbers",
]
