"""Reading users' tables, from CSV, TSV and xlsx files or DataFrames, as time series, matrices or columns."""
