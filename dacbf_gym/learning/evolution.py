"""An evolution strategy for costs that are measured by driving, and so are noisy."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from dacbf_gym.arrays import Array
from dacbf_gym.jit.threads import core_count

Cost = Callable[[Array], float]


@dataclass
class Evolution:
    """CMA-ES with mirrored trials, which all meet the same noise within a generation.

    Noise would mislead the usual rules for the step size and for stopping, so both are fixed
    beforehand. The covariance learns the valley's direction, and is kept from one run to the next.

    Attributes:
        size: how many numbers are searched for.
        pairs: mirrored trials per generation.
        renewal: the share of the covariance that a generation renews.
    """

    size: int
    pairs: int
    renewal: float
    rng: np.random.Generator
    on_generation: Callable[[], object] | None = None
    covariance: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.covariance = np.eye(self.size)

    def skip(self, generations: int) -> None:
        """Report generations that turned out not to be needed."""
        if self.on_generation:
            for _ in range(generations):
                self.on_generation()

    def run(
        self, cost_in: Callable[[int], Cost], start: Array, generations: int, spread: float
    ) -> Array:
        """The mean of the last quarter's points.

        Args:
            cost_in: gives the cost that the trials of a generation are ranked by. Threads share it.
            spread: the trials' standard deviation at first. It falls by a third, and the steps
                by more, so that the noise averages out.
        """
        from scipy.stats import rankdata

        path, count = [start], 2 * self.pairs
        with ThreadPoolExecutor(core_count()) as pool, threadpool_limits(1):
            for done in range(generations):
                width = spread * (1.0 - done / generations / 3.0)
                normal = self.rng.standard_normal((self.pairs, self.size))
                steps = np.vstack([normal, -normal]) @ np.linalg.cholesky(self.covariance).T
                costs = np.fromiter(pool.map(cost_in(done), path[-1] + width * steps), float)
                merits = (count + 1) / 2 - rankdata(costs)  # equal costs pull nowhere
                stride = 1.5 * (1.0 - 0.7 * done / generations) * width
                path.append(path[-1] + stride * merits @ steps / self.pairs**2)
                shares = np.maximum(merits, 0.0) + 1e-9
                # A little of the identity keeps every direction open through a long search.
                seen = 0.95 * (steps.T * shares / shares.sum()) @ steps + 0.05 * np.eye(self.size)
                self.covariance += self.renewal * (seen - self.covariance)
                self.covariance *= self.size / np.trace(self.covariance)
                if self.on_generation:
                    self.on_generation()
        return np.mean(path[-1 - generations // 4 :], axis=0)
