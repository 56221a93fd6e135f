"""A low-pass filter with the least worst error, and one whose step response may not overshoot.

The first is what the Remez exchange finds, which checks it. The second adds a constraint that
Remez cannot take.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal
from scipy.optimize import NonlinearConstraint

import branchinfo as bi

HALF, PASS, STOP = 15, 0.15, 0.22  # 2 * HALF + 1 taps; band edges in cycles per sample
frequencies = np.r_[np.linspace(0, PASS, 150), np.linspace(STOP, 0.5, 280)]
cosines = np.cos(2 * np.pi * np.outer(frequencies, np.arange(-HALF, HALF + 1)))


def taps(x):
    return np.concatenate([x[:0:-1], x])


def worst_error(x):
    return np.abs(cosines @ taps(x) - (frequencies <= PASS)).max()


def overshoot(x):
    step_response = np.cumsum(taps(x))
    return step_response.max() - step_response[-1]


start = np.zeros(HALF + 1)
free = bi.minimize(worst_error, start)
calm = bi.minimize(worst_error, start, constraints=NonlinearConstraint(overshoot, -np.inf, 0.04))
remez = signal.remez(2 * HALF + 1, [0, PASS, STOP, 0.5], [1, 0], fs=1)[HALF:]

for name, x in {"Remez": remez, "minimax": free.x, "overshoot limited": calm.x}.items():
    print(f"{name:18} worst error {worst_error(x):.5f}, overshoot {overshoot(x):.3f}")
    frequency, response = signal.freqz(taps(x), fs=1)
    plt.plot(frequency, 20 * np.log10(np.abs(response)), ":" if x is remez else "-", label=name)
assert free.success and calm.success and free.fun <= worst_error(remez)

plt.ylim(-70, 5)
plt.xlabel("frequency (cycles per sample)")
plt.ylabel("gain (dB)")
plt.legend()
plt.savefig("minimax_filter.png")
