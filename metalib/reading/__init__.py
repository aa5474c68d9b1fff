"""From results files and DataFrames to an `Experiment`. Each layout is a function of a table."""
