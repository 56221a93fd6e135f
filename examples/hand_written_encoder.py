"""An encoder written by hand, with no CasADi: the smallest circle around some towns.

The objective is the largest squared distance to a town, and a branch's code is that town's name.
"""

import numpy as np

import branchinfo as bi

TOWNS = {"Ash": (0.0, 0.0), "Birch": (4.0, 0.0), "Cedar": (2.0, 3.0), "Elm": (2.0, 1.0)}


class FarthestTown(bi.Encoder):
    n = 2

    def evaluate(self, x):
        town = max(TOWNS, key=lambda town: self.branch_value(town, x))
        return bi.Point(x, self.branch_value(town, x), town)

    def branch_value(self, code, x):
        return float(np.sum((x - TOWNS[code]) ** 2))

    def branch_gradient(self, code, x):
        return 2 * (x - TOWNS[code])

    def describe(self, code):
        return f"{code} is the farthest town"


if __name__ == "__main__":
    result = bi.minimize(FarthestTown(), [10.0, 10.0], method="bundle+branch")
    print(f"centre {result.x.round(4)}, radius {np.sqrt(result.fun):.4f}: {result.message}")
