"""`metalib predict`."""

import argparse
import sys

import pandas as pd

import metalib as ml
from metalib.cli.flags import file_options
from metalib.core.metamodel import warn_of_guesses
from metalib.experiment.columns import beside
from metalib.files import to_csv, write_atomically
from metalib.reading.opening import ReadOptions
from metalib.reading.points import read_points


def predict(given: argparse.Namespace) -> None:
    model = ml.load(given.model / "model.json" if given.model.is_dir() else given.model)
    region, options = model.coded.region, ReadOptions(**file_options(given))
    points, others = read_points(given.points, model.region, region.inactive, options)
    outside = region.is_outside(region.encode(points, "warn"))
    columns = {"prediction": model.predict(points, "allow")}
    if model.coded.knows_noise:
        warn_of_guesses(model, region.encode(points))
        columns |= dict(model.interval(points, given.level, "mean", "allow"))
    if model.coded.knows_noise and model.coded.statistic is None:
        columns |= dict(model.interval(points, given.level, "run", "allow").add_prefix("run_"))
    given_columns = pd.concat([points, others], axis=1)
    table = to_csv(beside(given_columns, **columns, outside=outside))
    if given.output:
        write_atomically(given.output, table)
    elif hasattr(sys.stdout, "buffer"):  # as UTF-8, whatever the code page that a redirection has
        sys.stdout.flush()
        sys.stdout.buffer.write(table.encode())
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(table)
