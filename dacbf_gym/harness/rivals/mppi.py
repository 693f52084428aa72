"""Model predictive path integral control (Williams et al., 2017), on pytorch-mppi."""

from typing import Any, ClassVar

import torch

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.files.errors import require
from dacbf_gym.harness.rivals.horizon import KNOTS, GoalPlanner, advance, gap, swerves

_SAMPLES, _SEEN = 512, 16


class Mppi(GoalPlanner):
    """A plan costs its distance to the goal, `contact` for each knot within `margin` of an
    obstacle, and up to `nearness` for each within `comfort` more. The `swerves` are among its
    samples. Its noise is the same in every episode, and leaves torch's own generator alone."""

    START: ClassVar = {
        "temperature": 0.003,
        "a_noise": 0.4,
        "w_noise": 0.4,
        "terminal": 1.0,
        "margin": 0.015,
        "contact": 5.0,
        "comfort": 0.05,
        "nearness": 0.2,
        "fading": 0.1,
    }

    def reset(self) -> None:
        library, given = require("pytorch_mppi.mppi", "peers"), self.settings
        sampler, guesses = library.SpecificActionSampler(), torch.tensor(swerves()).float()
        sampler.sample_trajectories = lambda *_: torch.cat([self._mppi.U[None], guesses])
        ahead = torch.tensor((1.0, 0.0))
        self._calls, self._times = 0, torch.tensor(self.times).float()[:, None]
        self._fading = torch.exp(-given["fading"] * torch.arange(KNOTS))
        self._mppi: Any = library.MPPI(
            self._advance,
            lambda state, shares: state.new_zeros(len(state)),
            nx=4,
            noise_sigma=torch.diag(torch.tensor((given["a_noise"], given["w_noise"])) ** 2),
            num_samples=_SAMPLES,
            horizon=KNOTS,
            terminal_state_cost=self._cost,  # it is given whole paths, which is faster
            lambda_=given["temperature"],
            u_max=torch.ones(2),
            u_init=ahead,
            U_init=ahead.repeat(KNOTS, 1),
            specific_action_sampler=sampler,
        )

    def _advance(self, state: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
        robot, v = self.robot, state[:, 3]
        gain = robot.a_max * self.period * self.dt
        a = ((v + gain * shares[:, 0]).clip(0.0, robot.v_max) - v) / gain
        after = advance(robot, self.dt, self.period, state.unbind(1), (a, shares[:, 1]), torch)
        return torch.stack(after, 1)

    def _cost(self, states: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
        given, (x, y), (goal, weights, near) = self.settings, states[0].unbind(2)[:2], self._scene
        gaps = gap(x[..., None], y[..., None], self._times, near).amin(2) - given["margin"]
        nearness = (1.0 - gaps / (given["comfort"] + self.berth)).clip(0.0, 1.0) ** 2
        price = given["nearness"] * (1.0 + self.berth / given["comfort"])
        tolls = price * nearness + given["contact"] * (gaps < 0.0)
        return torch.hypot(x - goal[0], y - goal[1]) @ weights + tolls @ self._fading

    def __call__(self, pose: Pose, wish: Pair, shapes: Array) -> Pair:
        goal, weights, near = self.scene(pose, wish, shapes, _SEEN)
        self._scene = goal, torch.tensor(weights).float(), torch.tensor(near.T).float()
        self._calls += 1
        with torch.random.fork_rng(devices=[]), torch.inference_mode():
            torch.default_generator.manual_seed(self._calls)
            return self.control(self._mppi.command(torch.tensor((0.0, 0.0, 0.0, pose[3]))))
