"""What the networks see. Training and run time both call these functions.

A stored predictor names its feature set, so a set never changes: a new one gets a new name.
"""

from typing import NamedTuple

import numpy as np

from dacbf_gym.adaptation.scales import TYPICAL_OBSTACLE, abruptness, natural_rate, steady_gain
from dacbf_gym.arrays import Array
from dacbf_gym.control.barrier import INFLATION

INPUT_COLUMNS = ("distance", "velocity", "theta", "gamma0", "gamma1", "obstacle_radius")
"""A situation: centre distance (m), speed (m/s), bearing (rad), gains (1/s) and radius (m).

Where rows are of different robots, the `ROBOT_COLUMNS` follow."""
FEATURE_COUNTS = {"paper": 6, "geometric": 10, "scaled": 16}


class Encounter(NamedTuple):
    """A robot and one obstacle in the robot's own units, whatever the gains.

    It is made of the obstacle's nearest point and the velocity relative to it, so a lidar return
    is a small disc, and a wall the limit of a large one.
    """

    features: Array  # shape (n, 12)
    rate: Array  # the `natural_rate`, 1/s
    dt: Array  # s
    abrupt: Array  # the `abruptness`
    d: Array  # the distance between the centres, over the sum of radii
    miss: Array  # how far the heading passes from the centre, likewise: 1 where it grazes
    h: Array  # the barrier and its rate of change, over the squared sum of radii
    h_dot: Array
    authority: Array  # the most that the inputs can add to ḧ, likewise
    v_squared: Array  # likewise
    gate: Array  # (−ḣ / h)⁺, the least gain that the gate admits, 1/s
    pace: Array  # v / v_max
    steady: Array  # the `steady_gain`, 1/s
    lead: Array  # the time to cover the gap at top speed, s
    radius: Array  # the obstacle's, m
    size: Array  # ln of the sum of radii, over that with a typical obstacle


def encounter(situations: Array, robots: Array) -> Encounter:
    """Of situations (n, 6), and the `ROBOT_COLUMNS` of each or of all."""
    distance, v, theta, _, _, radius = situations.T
    body, a_max, w_max, v_max, dt = robots.T
    contact = radius + body
    sin, cos, d = np.abs(np.sin(theta)), np.cos(theta), distance / contact
    gap, rate = np.maximum(d - 1.0, 0.0) + 0.02, natural_rate(a_max, w_max, v_max, contact)
    h, h_dot = d * d - INFLATION, -2.0 * d * cos * v / contact
    reach = (a_max * np.abs(cos) + v * w_max * sin + 0.05 * a_max) / contact
    features = [
        np.log(gap),
        v / v_max,
        sin,
        cos,
        np.tanh(d * sin),  # how far the heading misses
        np.arcsinh(-h_dot / (np.maximum(h, 0.0) + 0.02) / rate),  # the gate's least gain
        np.arcsinh((v * cos / contact) ** 2 / (gap * reach)),  # the braking that it takes
        np.log(v_max**2 / (a_max * contact)),
        np.log(v_max / (w_max * contact)),
        np.log(rate * dt),
        np.log(v_max + 0.0 * v),  # the QP's weights and the policies' gains are in SI units
        np.log(rate),
    ]
    return Encounter(
        np.column_stack(features),
        rate,
        dt,
        abruptness(a_max, v_max, rate),
        d,
        d * sin,
        h,
        h_dot,
        2.0 * d * reach,
        (v / contact) ** 2,
        np.maximum(-h_dot, 0.0) / np.maximum(h, 1e-3),
        v / v_max,
        steady_gain(a_max, w_max, v_max, dt),
        np.maximum(distance - contact, 0.0) / v_max,
        radius,
        np.log(contact / (body + TYPICAL_OBSTACLE)),
    )


def network_inputs(kind: str, situations: Array, robot: Array) -> Array:
    """Features (n, k) of situations, for the `ROBOT_COLUMNS` `robot` unless they have their own.

    "paper" is d, v, sin Δθ, cos Δθ, γ0, γ1. "geometric" builds in the two symmetries (left and
    right, γ0 and γ1), sees the radius, and resolves small gaps and near misses. "scaled" does so in
    the robot's own units, and sees the robot.
    """
    situations, own = np.split(situations, [len(INPUT_COLUMNS)], axis=1)
    robots = own if own.shape[1] else robot
    distance, v, theta, gamma0, gamma1, radius = situations.T
    if kind == "paper":
        return np.column_stack([distance, v, np.sin(theta), np.cos(theta), gamma0, gamma1])
    if kind == "scaled":
        met, total, product = encounter(situations, robots), gamma0 + gamma1, gamma0 * gamma1
        psi = 2.0 * met.v_squared + total * met.h_dot + product * met.h
        gains = [
            np.log(np.minimum(gamma0, gamma1) / met.rate),
            np.log(np.maximum(gamma0, gamma1) / met.rate),
            np.log(met.rate * total / product),
            np.arcsinh(psi / met.authority),  # below −0.88, no input satisfies the row
        ]
        return np.column_stack([met.features, *gains])
    contact = radius + robots.T[0]
    gap = np.maximum(distance - contact, 0.0)
    sin, cos = np.abs(np.sin(theta)), np.cos(theta)
    # −ḣ / h: how fast the barrier is being used up.
    closing = 2.0 * v * distance * cos / np.maximum(distance**2 - INFLATION * contact**2, 1e-3)
    return np.column_stack(
        [
            np.sqrt(gap),
            v,
            sin,
            cos,
            np.log(np.minimum(gamma0, gamma1)),
            np.log(np.maximum(gamma0, gamma1)),
            np.log(contact),
            np.log(1.0 / gamma0 + 1.0 / gamma1),
            np.tanh(distance * sin / contact),
            np.arcsinh(closing),
        ]
    )
