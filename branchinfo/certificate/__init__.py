"""The verdict on a point: a function of the model and the point, and of no solver.

`verdict.examine` asks four questions, which docs/results.md states as formulas.

1. Do multipliers exist on the active branch (`multipliers`)? A solver's are only a hint. If they
   fail, the certificate finds its own (`subproblem`).
2. Is the value near the least of the local model, also where columns are nearly parallel (`basis`)?
3. Does no other branch descend, at ties (`branches`) or across switches (`cells`)?
4. Does no direction of negative curvature descend (`second_order`)?

A model that does not show its kinks gets Goldstein's test (`nearby`), and a claim of infeasibility
gets the four questions about the violation (`violation`).
"""
