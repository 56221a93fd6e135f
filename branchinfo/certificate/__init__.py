"""The verdict on a point: a function of the model and the point, and of no solver.

The model is smooth but for its *operators* (max, min, abs, if_else, comparisons, 2-norms). A
*branch* is the smooth function that results from choosing one *arm*, or argument, of each.
`docs/glossary.md` defines these words and the others that are used here.

`verdict.examine` asks four questions of a feasible point.

1. Do the Karush-Kuhn-Tucker (KKT) conditions hold on the active branch, to a small relative error?
2. Is the duality gap small, so that no gentle slope leads far down?
3. Does no other branch that meets at the point descend? This is B-stationarity, which is more than
   Clarke's: 0 passes Clarke's test for x**2 - abs(x), and fails this one.
4. Does no direction of negative curvature descend? This is a search, and no proof.

A point fails 2 to 4 only if a lower point has been evaluated, or if it lies beside a jump at which
no least value is attained. A solver's multipliers are only a hint, and are checked.

Read in this order.

- `verdict`: the whole procedure.
- `local_model`, `lagrangian`: the slacks, and the Lagrangian of any multipliers.
- `multipliers`, `backward_error`: question 1.
- `duality_gap`, and `basis` for nearly parallel columns of data: question 2.
- `first_order`: finds multipliers or a descent on one branch. It solves a `subproblem` that is made
  of `relations`, improves the multipliers by `refinement`, and judges trial points in `descent`.
- `ties`, `branches`: question 3, by the multipliers' signs and else by a mixed-integer program.
  `walls`, `cells`: the same at comparisons that make no maximum or minimum, such as jumps.
  `orders`: the same at ties of sorted entries.
- `second_order`: question 4.
- `other_units`, `row_units`, `poles`, `resolution`: what keeps the verdict from depending on units.
- `direct`: the usual shortcut, in which an interior-point method's duals answer all four.
- `by_hinges`: the shortcut for few variables and many kinks.
- `nearby`: Goldstein's test, for a model that does not show its kinks.
- `violation`: the four questions about the constraints' violation, for a claim of infeasibility.
- `unbounded`: the evidence that a claim of unboundedness needs.
"""
