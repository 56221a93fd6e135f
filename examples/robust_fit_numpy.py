"""A robust fit in plain NumPy: a damped oscillation, with one reading in six wrong.

Least squares is pulled towards the outliers, and the sum of absolute residuals is not.
"""

import matplotlib.pyplot as plt
import numpy as np

import branchinfo as bi

rng = np.random.default_rng(0)
time = np.linspace(0, 10, 120)


def signal(parameters):
    amplitude, decay, frequency, offset = parameters
    return amplitude * np.exp(-decay * time) * np.cos(frequency * time) + offset


truth = np.array([2.0, 0.3, 2.0, 0.5])
readings = signal(truth) + rng.normal(0, 0.03, time.size)
readings[rng.choice(time.size, 20, replace=False)] += rng.uniform(1, 4, 20)

guess = [1.0, 0.1, 1.8, 0.0]
robust = bi.minimize(lambda x: np.abs(signal(x) - readings).sum(), guess)
squares = bi.minimize(lambda x: np.sum((signal(x) - readings) ** 2), guess)

print("truth        ", truth, "\nrobust       ", robust.x.round(3))
print("least squares", squares.x.round(3))
assert robust.success and np.abs(robust.x - truth).max() < 0.05

plt.plot(time, readings, ".", color="grey", label="readings")
plt.plot(time, signal(robust.x), label="least absolute residuals")
plt.plot(time, signal(squares.x), "--", label="least squares")
plt.xlabel("time (s)")
plt.legend()
plt.savefig("robust_fit_numpy.png")
