"""Reads surveillance files into one `CaseSeries` for each place, using NumPy and pandas but not JAX.

`cases.read_cases` runs the steps: `tables` parses files into tables, `columns` works out what their columns mean,
`records` reduces each table to a row for each place and period, `assembly` builds the series, and `second_files` adds
populations and covariates.
"""
