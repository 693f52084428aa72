"""An assessor that runs the true rollouts, to tell the predictor's error from the selector's."""

import numpy as np

from dacbf_gym.adaptation.predictor import Assessor
from dacbf_gym.arrays import Array
from dacbf_gym.learning.rollouts import label
from dacbf_gym.learning.sweep import Sweep


class Oracle(Assessor):
    """Pass it as `predictor=`, with `tabulate=False`. It has no doubt: CVaR is Φ and JRD is 0."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.domain = sweep, sweep.domain

    @property
    def fingerprint(self) -> str:
        probe = self.sweep.chunk(0, 0, 64)  # changes if the labels' definition does
        return f"{self.sweep!r} {probe.sum()!r}"

    def assess(self, situations: Array) -> Array:
        loss, delay = label(situations, self.sweep.robot, self.sweep.dt, self.sweep.scene).T[:2]
        return np.column_stack([loss, delay, loss, np.zeros_like(loss)])
