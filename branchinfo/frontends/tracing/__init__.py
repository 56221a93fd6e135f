"""Trace a Python function of a NumPy array into an MX graph, one node per array operation.

The function is called with a `Traced` array (`array`), whose entries are numbers on a `tape`.
Every NumPy call goes through `calls`, and a `rehearsal` gives its result NumPy's own dtype and
memory layout. The values come from the `handlers` in `entrywise`, `tails`, `reductions`,
`products`, `distances`, `ordering`, `spectra`, `shapes` and `writes`. `masked` does the same for
masked arrays, `selections` for y[mask], `complex_numbers` for complex ones, and `labelled` for
pandas.

`namespace` and `library` reach the calls that NumPy does not hand over. `buffers`, `mirrors` and
`strays` deal with the user's own arrays and containers. `trace` runs it all, once for each of the
`forks`.
"""
