"""Your own policy and filter in the harness. From the checkout:

dacbf bench --suite examples/suite.toml
"""

import numpy as np

from dacbf_gym import Assessment
from dacbf_gym.wrappers import AdaptiveCBFFilter


def cautious(observation):
    """A policy: head for the goal at 70% of the top speed."""
    _, cos, sin, speed = observation[:4]
    return np.array([4.0 * (0.7 - speed), 4.0 * np.arctan2(sin, cos)])


def least_delay(judged: Assessment) -> tuple[float, float]:
    """A selector: the survivor that loses the least time or, if none survives, the least risky."""
    if not judged.survivors.any():
        return judged.candidates[np.where(judged.admissible, judged.cvar, np.inf).argmin()]
    delay = judged.deadlock_time - 0.05 * np.log(judged.candidates).sum(axis=1)
    return judged.candidates[np.where(judged.survivors, delay, np.inf).argmin()]


def roomy(env, shield, options=None):
    """A filter: any function that wraps the env. With a `shield` parameter, it runs both ways.
    `options` gets those that the run gives to the other filters, such as `keep_path`."""
    options = {"margin": 0.02} | (options or {})
    return AdaptiveCBFFilter(env, selector=least_delay, shield=shield, **options)
