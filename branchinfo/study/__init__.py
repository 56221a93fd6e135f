"""Comparative studies: problems x sizes x starts x seeds x methods.

`plan` turns the request into jobs, `running` hands them to an executor, `workers` gives each a
process that may die, `measure` runs one, and `journal` keeps the records. `scores` rates them
for `tables`, `plots` and `report`.
"""

from branchinfo.study.record import Record
from branchinfo.study.results import Study
from branchinfo.study.running import ablate, compare

__all__ = ["Record", "Study", "ablate", "compare"]
