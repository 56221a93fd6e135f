"""Trace a Python function of a NumPy array into an MX graph, one node per array operation.

The function is called with a `Traced` array (`array`), whose entries are numbers on a `tape`.
Every NumPy call goes through `calls`, which gives the result NumPy's own type and memory layout,
and honours `out`, `where` and `dtype`. The values come from the handlers in `entrywise`, `tails`,
`reductions`, `products`, `shapes`, `writes` and `masked`.

`namespace` reaches the calls that NumPy does not hand over. `buffers` and `snapshot` deal with the
user's own arrays and containers. `trace` runs it all, and `comparison` checks the outcome.
"""
