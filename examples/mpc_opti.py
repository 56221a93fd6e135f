"""Model predictive control in Opti: park a cart whose motor saturates, with little fuel.

The l1 cost of fuel lets the motor rest once the cart is near. The problem is built once; each step
of the closed loop sets a parameter and starts from the last plan.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import branchinfo as bi

STEP, HORIZON, TOP_SPEED = 0.25, 20, 1.2


def saturated(command):
    return ca.fmin(ca.fmax(command, -1), 1)


def advance(state, command):
    """The next position and speed, for one state or for a row of them."""
    position, speed = state[0, :], state[1, :]
    force = saturated(command) - 0.05 * speed * ca.fabs(speed)
    return ca.vertcat(position + STEP * speed, speed + STEP * force)


opti = ca.Opti()
states, commands = opti.variable(2, HORIZON + 1), opti.variable(1, HORIZON)
measured = opti.parameter(2)
opti.minimize(ca.sumsqr(states[0, :]) + 10 * ca.sumsqr(states[:, -1]) + ca.norm_1(commands))
opti.subject_to(states[:, 0] == measured)
opti.subject_to(states[:, 1:] == advance(states[:, :-1], commands))
opti.subject_to(opti.bounded(-TOP_SPEED, states[1, 1:], TOP_SPEED))

state, log = ca.DM([-5, 0]), []
for _ in range(40):
    opti.set_value(measured, state)
    result = bi.minimize(opti)
    assert result.success, result.message
    plan = result.value(commands)
    log.append([*state.elements(), plan[0]])
    state = advance(state, plan[0])
    opti.set_initial(commands, np.append(plan[1:], 0))
    opti.set_initial(states, result.value(states)[:, [*range(1, HORIZON + 1), HORIZON]])

position, speed, command = np.array(log).T
print(
    f"final position {position[-1]:.3f}, motor off in {np.mean(abs(command) < 1e-6):.0%} of steps"
)
assert abs(position[-1]) < 0.1 and speed.max() <= TOP_SPEED + 1e-5

time = STEP * np.arange(len(log))
plt.plot(time, position, label="position (m)")
plt.plot(time, speed, label="speed (m/s)")
plt.step(time, command, where="post", label="command")
plt.xlabel("time (s)")
plt.legend()
plt.savefig("mpc_opti.png")
