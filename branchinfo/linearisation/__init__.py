"""The piecewise linearisation of a graph at a point, which steps and the certificate both read.

Each operator j makes its output y_j from rows that are smooth in z = (x, y). Linearising the rows,
and keeping the operators, gives a piecewise-linear model that holds every branch at once.
"""
