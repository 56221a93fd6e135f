"""A day's dispatch in Pyomo: a generator, a battery, and a grid with tiered tariffs.

The tiers, the peak charge and the wear are written as the functions they are, with no binary and
no auxiliary variables.
"""

import numpy as np
import pyomo.environ as pyo

from branchinfo.pyomo import maximum, piecewise_linear

HOURS = range(24)
DEMAND = [60 + 35 * np.sin((hour - 11) * np.pi / 12) for hour in HOURS]  # kW
TIERS = [-50, 0, 30, 60, 100]  # kW from the grid; below zero, it is sold
BILL = [-2.0, 0.0, 3.0, 8.4, 20.4]  # per hour, at each tier's edge

model = pyo.ConcreteModel()
model.grid = pyo.Var(HOURS, bounds=(-50, 100))
model.generator = pyo.Var(HOURS, bounds=(0, 40))
model.discharge = pyo.Var(HOURS, bounds=(-15, 15))
model.stored = pyo.Var(HOURS, bounds=(0, 80))


@model.Constraint(HOURS)
def balance(m, hour):
    return m.grid[hour] + m.generator[hour] + m.discharge[hour] == DEMAND[hour]


@model.Constraint(HOURS)
def storage(m, hour):
    return m.stored[hour] == m.stored[(hour - 1) % 24] - m.discharge[hour]


@model.Expression(HOURS)
def hourly_cost(m, hour):
    fuel = 0.15 * m.generator[hour] + 0.002 * m.generator[hour] ** 2
    return piecewise_linear(m.grid[hour], TIERS, BILL) + fuel + 0.01 * abs(m.discharge[hour])


model.cost = pyo.Objective(expr=sum(model.hourly_cost.values()) + 0.5 * maximum(model.grid))
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

pyo.assert_optimal_termination(pyo.SolverFactory("branchinfo").solve(model))

print(f"cost {model.cost():.2f}\nhour  demand    grid  generator  battery  marginal price")
for hour in HOURS:
    print(
        f"{hour:4} {DEMAND[hour]:7.1f} {model.grid[hour].value:7.1f} "
        f"{model.generator[hour].value:10.1f} {model.discharge[hour].value:8.1f} "
        f"{model.dual[model.balance[hour]]:15.3f}"
    )
