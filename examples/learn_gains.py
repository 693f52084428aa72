"""Learn the gains by gradient descent, through `CBFLayer` and a simulated drive past a disc.

python examples/learn_gains.py [ITERATIONS]
"""

import sys

import torch

from dacbf_gym import Robot
from dacbf_gym.nn import CBFLayer

ROBOT, DT, STEPS = Robot(), 0.1, 50
WANTED_GAP = 0.1  # m
layer = CBFLayer(ROBOT, DT)


def draw_discs(count):
    """One disc for each drive, a little to the left of the way."""
    low, high = torch.tensor([2.5, 0.15, 0.2]), torch.tensor([3.5, 0.6, 0.5])
    return low + (high - low) * torch.rand(count, 1, 3)


def drive(gamma, discs):
    """Full throttle along x. Returns how far each robot got, and its least gap, in m."""
    x = y = theta = torch.zeros(len(discs))
    v, gaps = x + 0.8, []
    for _ in range(STEPS):
        asked = torch.stack([2.0 * (ROBOT.v_max - v), -theta], dim=1)
        a, w = layer(torch.stack([x, y, theta, v], dim=1), asked, discs, gamma).unbind(1)
        x, y = x + DT * v * theta.cos(), y + DT * v * theta.sin()
        theta, v = theta + DT * w, v + DT * a
        distance = torch.hypot(discs[:, 0, 0] - x, discs[:, 0, 1] - y)
        gaps.append(distance - discs[:, 0, 2] - ROBOT.radius)
    return x, torch.stack(gaps).amin(dim=0)


def report(name, gamma, discs):
    progress, gap = drive(gamma, discs)
    print(
        f"{name}: gains {gamma[0]:.2f} and {gamma[1]:.2f} get {progress.mean():.2f} m far, "
        f"with a median gap of {gap.median():.2f} m and a least one of {gap.min():.2f} m"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    log_gamma = torch.tensor([3.0, 5.0]).log().requires_grad_()  # gains must stay positive
    optimizer, unseen = torch.optim.Adam([log_gamma], lr=0.1, betas=(0.5, 0.9)), draw_discs(256)
    report("before", log_gamma.detach().exp(), unseen)
    for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 30):
        progress, gap = drive(log_gamma.exp(), draw_discs(64))
        loss = (10.0 * (WANTED_GAP - gap).relu() - progress).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    report("after", log_gamma.detach().exp(), unseen)
