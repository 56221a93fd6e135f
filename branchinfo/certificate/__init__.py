"""The verdict on a point: a function of the model and the point, and of no solver.

`verdict.examine` asks four questions, which docs/certificate.md states as formulas.

1. Do `multipliers` exist on the active branch, with a small `backward_error`? A solver's are only a
   hint. If they fail, `first_order` finds its own, by a `subproblem` and `refinement`.
2. Is the `duality_gap` small, also in a `basis` for nearly parallel columns? If it is not, does the
   subproblem's step really descend (`descent`)?
3. Does no other branch descend? Signs decide at most `ties`, and an exact search decides among the
   `branches` that are left. Other switches are `walls`, whose `cells` are examined in turn.
4. Does no direction of negative curvature descend (`second_order`)?

An interior-point method's duals usually answer all four at once (`direct`).

A model that does not show its kinks gets Goldstein's test (`nearby`), and a claim of infeasibility
gets the four questions about the violation (`violation`).
"""
