"""The filter in a control loop of your own, in SI units."""

import math

from dacbf_gym import Robot, SafetyFilter

dt, obstacles = 0.05, [(3.0, 0.1, 0.4)]
safety = SafetyFilter.adaptive(Robot(), dt=dt)
x, y, theta, v = 0.0, 0.0, 0.0, 0.0
least_gap = math.inf
for _ in range(200):
    a, omega = safety(
        (x, y, theta, v), (0.5, -theta), obstacles
    ).control  # full throttle, eastwards
    x, y = x + v * math.cos(theta) * dt, y + v * math.sin(theta) * dt
    theta, v = theta + omega * dt, v + a * dt
    least_gap = min(least_gap, math.dist((x, y), (3.0, 0.1)) - 0.4 - 0.3)
print(f"passed the obstacle with {least_gap:.3f} m to spare, and is now at x = {x:.1f} m")
