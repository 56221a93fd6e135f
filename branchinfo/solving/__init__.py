"""From a model and a method to a result.

A solve passes through these, in order: `methods` and `solver` (which method, with which options),
`call` (reading, within the limits), `pipeline` (the reductions, then the stages that `sequences`
lists and `conditions` admits), `running` (one stage) and `gate` (the verdict).
"""
