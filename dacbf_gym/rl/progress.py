"""What a training reports as it goes: evaluations on unseen layouts, logs and curves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from dacbf_gym.files.figures import figure_file
from dacbf_gym.files.storage import PathLike
from dacbf_gym.rl.evaluation import evaluate, under
from dacbf_gym.rl.models import TrainingEnv
from dacbf_gym.rl.settings import RLSettings

EVALUATION_COLUMNS = ("step", "filter", "success", "collision")
EVALUATION_EPISODES = 200
_LOG_EVERY = 4096


class Progress(BaseCallback):
    """Between updates, where a resumed run picks up, it logs, evaluates and saves as each is due.

    Args:
        evaluations: gets rows of `EVALUATION_COLUMNS`.
        evaluate_every: steps, or 0 for never.
    """

    def __init__(
        self,
        settings: RLSettings,
        envs: TrainingEnv,
        evaluations: list[Any],
        evaluate_every: int,
        save_every: int,
        save: Callable[[], object],
        tick: Callable[[int], object],
    ) -> None:
        super().__init__()
        self._settings, self._envs, self._evaluations = settings, envs, evaluations
        self._tick, self._logged = tick, len(envs.log.episodes)
        self._duties = (evaluate_every, self._evaluate), (_LOG_EVERY, self._log), (save_every, save)

    def _on_training_start(self) -> None:
        self._before = self.model.num_timesteps

    def _on_rollout_start(self) -> None:
        now = self.model.num_timesteps
        for every, duty in self._duties:
            if every and now // every > self._before // every:
                duty()
        self._before = now

    def _on_step(self) -> bool:
        self._tick(self.num_timesteps)
        return True

    def _on_training_end(self) -> None:
        if self._duties[0][0]:
            self._evaluate()
        self._log()

    def _evaluate(self) -> None:
        """Behind the training's filter and, unless the policy observes that, without any."""

        def policy(observations: Any) -> Any:
            return self.model.predict(observations, deterministic=True)[0]

        own = self._settings
        for name in dict.fromkeys([own.filter] + ["none"] * (not own.observe_filter)):
            ended = evaluate(policy, under(own, name, own.shield), EVALUATION_EPISODES)
            success, collision = float(ended.success.mean()), float(ended.collision.mean())
            self._evaluations.append([self.model.num_timesteps, name, success, collision])
            group = "unseen" if name == own.filter else "unseen_without_filter"
            self.logger.record(f"{group}/success", success)
            self.logger.record(f"{group}/collision", collision)
        self.logger.dump(self.model.num_timesteps)

    def _log(self) -> None:
        episodes = self._envs.log.episodes
        if new := episodes[self._logged :]:
            for name, mean in zip(
                ("return", "length", "success"), np.mean(new, 0)[1:], strict=False
            ):
                self.logger.record(f"rollout/{name}", mean)
        self._logged = len(episodes)
        self.logger.record("rollout/collisions_so_far", sum(row[4] for row in episodes))
        if self._settings.lagrangian:
            self.logger.record("train/multiplier", self._envs.get_attr("multiplier", 0)[0])
        self.logger.dump(self.model.num_timesteps)


def plot_curves(
    runs: dict[str, list[Any]], path: PathLike, evaluations: list[Any] | None = None
) -> None:
    """Return, success and collisions so far, for each run's ended episodes."""
    with figure_file(path, 1, 3, (3.6, 2.8)) as axes:
        labels = ("return", "success (%)", "collisions so far")
        for name, episodes in runs.items():
            step, returns, _, success, collision = np.reshape(episodes, (-1, 5)).T
            ends = np.arange(1, len(step) + 1)
            starts = np.maximum(ends - 100, 0)
            for ax, values in zip(axes[0], (returns, 100.0 * success), strict=False):
                sums = np.append(0.0, values.cumsum())
                ax.plot(step / 1000, (sums[ends] - sums[starts]) / (ends - starts))
            axes[0, 2].plot(step / 1000, collision.cumsum(), label=name)
        for name in dict.fromkeys(row[1] for row in evaluations or ()):
            points = [(row[0] / 1000, 100 * row[2]) for row in evaluations or () if row[1] == name]
            axes[0, 1].plot(*np.transpose(points), "o--", label=f"unseen, filter {name}")
            axes[0, 1].legend()
        for ax, label in zip(axes[0], labels, strict=True):
            ax.set(
                xlabel="thousand steps",
                ylabel=label,
                title="" if "far" in label else "last 100 episodes",
            )
        axes[0, 2].set_ylim(-0.5, max(axes[0, 2].get_ylim()[1], 5))
        axes[0, 2].legend()
