"""The bounds on the network's slope, against finite differences."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from release_record import V1

from dacbf_gym import Robot, load_predictor
from dacbf_gym.adaptation.features import FEATURE_COUNTS, network_inputs
from dacbf_gym.adaptation.scales import RobotRange, robot_row
from dacbf_gym.paper.certify import network
from dacbf_gym.paper.certify.domain import OperatingDomain


def steepest(function, domain, robot, gains, rng, step):
    """The largest gradient norm of each output, at the domain's corners, edges and inside."""
    low, high = domain.corners
    share = rng.uniform(-0.3, 1.3, (600, 3)).clip(0, 1)
    states = low + (high - step - low) * share
    rest = np.column_stack([rng.choice(gains, (600, 2)), np.full(600, domain.obstacle_radius)])
    situations = np.hstack([states + np.array([domain.contact(robot), 0, 0]), rest])
    changes = [function(situations + step * axis) - function(situations) for axis in np.eye(6)[:3]]
    return np.linalg.norm(changes, axis=0).max(axis=0) / step


@pytest.mark.parametrize("kind", FEATURE_COUNTS)
@given(st.integers(0, 10**6))
def test_feature_slopes_for_any_robot_domain_and_gains(kind, seed):
    rng = np.random.default_rng(seed)
    robot, dt = RobotRange().draw(rng)
    gap, speed, bearing = np.sort(rng.uniform(-0.2, 1.2, (3, 2)).clip(0, 1)) + np.array([0, 0.01])
    domain = OperatingDomain(
        0.02 + 3 * gap**3,
        robot.v_max * speed / 1.02,
        math.pi / 2.021 * bearing,
        rng.uniform(0.01, 1.2),
    )
    gains = np.geomspace(0.05, 10 ** rng.uniform(-1, 1.5), 3)
    found = steepest(
        lambda rows: network_inputs(kind, rows, robot_row(robot, dt)),
        domain,
        robot,
        gains,
        rng,
        1e-7,
    )
    bound = network.feature_slopes(kind, domain, domain.contact(robot), robot, gains.max())
    assert (found <= bound * (1 + 1e-5) + 1e-6).all()


@pytest.mark.parametrize("source", ["curated", V1 / "curated.safetensors"])
def test_the_whole_networks_slope(source):
    predictor, domain = load_predictor(source), OperatingDomain()
    found = steepest(
        lambda rows: predictor.predict(rows)[0],
        domain,
        Robot(),
        predictor.domain.gamma,
        np.random.default_rng(0),
        1e-3,
    )
    assert 1 < found[0] <= network.lipschitz_bound(predictor, domain, 0.5)
