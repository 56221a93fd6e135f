"""Trace a Python function of a NumPy array into an MX graph, one node per array operation.

The function is called once with a `Traced` array (`array`), whose entries are numbers on a `tape`.
`entrywise`, `reductions`, `products` and `shapes` say what each NumPy function does with one.
`namespace` reaches the calls that NumPy does not hand over, and `trace` runs and checks it all.
"""
