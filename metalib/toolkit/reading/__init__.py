"""From results files and DataFrames to an `Experiment`."""

from metalib.toolkit.reading.opening import files_of
from metalib.toolkit.reading.several_rows import PER_RUN, runs_of_several_rows
from metalib.toolkit.reading.sharing import shares_random_numbers
from metalib.toolkit.reading.source import ReadOptions
from metalib.toolkit.reading.tables import read, read_points
