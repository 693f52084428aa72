import gymnasium as gym
import numpy as np
import pytest
import shapely
from support import ENV, make, rollout

from dacbf_gym import InputError, Layout, Obstacles, OccupancyGrid, Robot, SafetyFilter, wrappers
from dacbf_gym.control.barrier import INFLATION
from dacbf_gym.wrappers import AdaptiveCBFFilter, FixedCBFFilter

TASK = {"start": (0, 0), "goal": (10, 0)}
BOTH = pytest.mark.parametrize("sensing", ["map", "lidar"])


def box(x0, y0, x1, y1):
    return [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]


def slanted_corridor():
    y, x = np.mgrid[:120, :260]
    grid = OccupancyGrid(np.abs(y - 20 - 0.3 * x) > 10.5, 0.05)
    return Layout(start=(1, 1.31, np.arctan(0.3)), goal=(11, 4.31), grid=grid)


CORRIDOR = Layout(**TASK, walls=[(-1, 0.4, 12, 0.4), (-1, -0.4, 12, -0.4)])
DOOR = Layout(**TASK, polygons=[box(5, 0.5, 5.1, 4), box(5, -4, 5.1, -0.5)])
BEND = Layout(**TASK, walls=[(-1, -0.4, 3, -0.4), (3, -0.4, 5.5, 0.8)])


@BOTH
@pytest.mark.parametrize(
    ("wrapper", "layout"),
    [
        (FixedCBFFilter, CORRIDOR),
        (AdaptiveCBFFilter, CORRIDOR),
        (AdaptiveCBFFilter, DOOR),
        (AdaptiveCBFFilter, slanted_corridor()),
    ],
)
def test_a_clear_way_is_left_alone(wrapper, layout, sensing):
    _, infos = rollout(wrapper(make(layout=layout), sensing=sensing))
    assert infos[-1]["is_success"] and all(info["filter"]["guaranteed"] for info in infos)
    # The slanted corridor ends just beyond the goal, which the look-ahead sees in the last 2 m.
    assert not any(info["filter"]["intervened"] for info in infos[: -50 if layout.grid else None])


@BOTH
@pytest.mark.parametrize("layout", [BEND, Layout(**TASK, polygons=[box(4, -0.7, 5, 0.3)])])
def test_it_steers_round_a_wall_without_the_shield(layout, sensing):
    assert rollout(make(layout=layout))[1][-1]["collision"]
    _, infos = rollout(AdaptiveCBFFilter(make(layout=layout), sensing=sensing, shield=False))
    assert infos[-1]["is_success"] and len(infos) < 260


@BOTH
@pytest.mark.parametrize("top", [0.1, 0.2, 0.35])
def test_a_box_in_the_way_is_driven_round(top, sensing):
    layout = Layout(**TASK, polygons=[box(4, top - 1, 5, top)])
    _, infos = rollout(AdaptiveCBFFilter(make(layout=layout), sensing=sensing))
    assert infos[-1]["is_success"] and len(infos) < 300


@BOTH
@pytest.mark.parametrize("angle", [40, 90, 140])
def test_a_robot_that_rammed_a_corner_can_leave(angle, sensing):
    x, y = 3 - 6 * np.cos(np.radians(angle / 2)), 6 * np.sin(np.radians(angle / 2))
    layout = Layout(start=(0, 0.01), goal=(-2, 0), walls=[(x, y, 3, 0), (3, 0, x, -y)])
    env = AdaptiveCBFFilter(make(layout=layout), sensing=sensing)
    observation, _ = env.reset(seed=0)
    rams = True
    for _ in range(1100):
        pose = env.unwrapped.state
        to_corner = np.angle((3 - pose[0] - 1j * pose[1]) * np.exp(-1j * pose[2]))
        home = observation[1] - observation[3], 4 * np.arctan2(observation[2], observation[1])
        observation, _, ended, _, info = env.step((1, 4 * to_corner) if rams else home)
        rams = rams and info["clearance"] > 0.03
        if ended:
            break
    assert info["is_success"] and not rams


@BOTH
def test_a_wall_ahead_holds_the_robot_back_only_when_it_is_time_to_brake(sensing):
    layout = Layout(**TASK, walls=[(5, -9, 5, 9)], time_limit=12)
    env = AdaptiveCBFFilter(make(layout=layout), sensing=sensing, shield=False, steer_assist=False)
    states, infos = rollout(env)
    first = [info["filter"]["intervened"] for info in infos].index(True)
    assert 1.0 < 4.7 - states[first, 0] < 1.9  # a stop takes 1 m
    assert 0.0 < infos[-1]["clearance"] < 0.02 and not infos[-1]["collision"]


@BOTH
def test_full_throttle_does_not_keep_the_robot_in_a_corner(sensing):
    layout = Layout(start=(2.57, 0), goal=(-9, 0), walls=[(0, 3, 3, 0), (3, 0, 0, -3)])
    env = AdaptiveCBFFilter(make(layout=layout), sensing=sensing)
    env.reset(seed=0)
    assert not any(env.step((1, 0))[-1]["collision"] for _ in range(250))
    assert env.unwrapped.state[0] < 1.5


@pytest.mark.usefixtures("unsteered")
def test_the_end_of_a_wall_that_points_at_the_lidar_is_seen():
    layout = Layout(**TASK, walls=[(3, 0, 6, 0)], time_limit=15)
    _, infos = rollout(FixedCBFFilter(make(layout=layout), 1000.0, sensing="lidar"), "ram")
    assert not infos[-1]["collision"] and min(info["clearance"] for info in infos) < 0.05


@pytest.mark.parametrize(
    "seen",
    [
        Obstacles(walls=[(0, 1.2, 4, 0.4)]),
        Obstacles(walls=[(1.5, 0.2, 4, 2)]),
        [(1.8, 0.5, 0.2, -0.4, -0.3)],
    ],
)
def test_a_binding_row_is_the_barrier_by_finite_differences(seen):
    """For a face, an end and a moving disc: ḧ + (γ0 + γ1) ḣ + γ0 γ1 h = 0 along the answer."""
    robot, v = Robot(a_max=9, w_max=9, v_max=9), 1.0
    safety = SafetyFilter.fixed(robot, (0.7, 1.1), 0.001, shield=False, steer_assist=False)
    result = safety((0, 0, 0, v), (3.0, 1.0), seen)
    a, w = result.control

    def h(t):
        place = shapely.Point(v * t + a * t * t / 2, v * w * t * t / 2)
        if isinstance(seen, Obstacles):
            return (
                shapely.LineString(seen.walls.reshape(2, 2)).distance(place) ** 2 - INFLATION * 0.09
            )
        x, y, radius, vx, vy = seen[0]
        return (
            shapely.Point(x + vx * t, y + vy * t).distance(place) ** 2
            - INFLATION * (0.3 + radius) ** 2
        )

    before, now, after = map(h, (-1e-4, 0.0, 1e-4))
    psi = (before - 2 * now + after) / 1e-8 + 1.8 * (after - before) / 2e-4 + 0.77 * now
    assert result.intervened and psi == pytest.approx(0.0, abs=1e-5)


def test_inside_a_polygon_is_no_safe_place():
    room = box(-3, -3, 3, 3)
    assert (
        "touches" in SafetyFilter.fixed()((0, 0, 0, 0), (0, 0), Obstacles(polygons=[room])).reason
    )
    walls = np.hstack([room, np.roll(room, 1, axis=0)])
    assert SafetyFilter.fixed()((0, 0, 0, 0), (0, 0), Obstacles(walls=walls)).guaranteed


def test_a_jump_into_an_indexed_polygon_is_noticed():
    index, safety = Layout(**TASK, polygons=[box(2, 2, 9, 9)]).index, SafetyFilter.fixed()
    assert [safety((x, 5, 0, 0), (0, 0), *index).guaranteed for x in (0, 0, 5)] == [
        True,
        True,
        False,
    ]


def test_coarse_walls_and_tables_of_eight_columns_are_not_taken_on_trust():
    safety, far = SafetyFilter.fixed(), np.array([(3e6, 0.0, 3e6, 5.0)])
    for _ in range(2):
        assert safety((0, 0, 0, 0), (0, 0), Obstacles(walls=far)).guaranteed
        assert (
            "too coarse" in safety((0, 0, 0, 0), (0, 0), Obstacles(walls=far.astype("f4"))).reason
        )
        with pytest.raises(InputError, match="must have shape"):
            safety((0, 0, 0, 0), (0, 0), np.array([np.arange(8.0), np.zeros(8)]))


def test_the_env_counts_every_step_through_a_polygon():
    polygon = shapely.Polygon([(2, -2), (7, -2), (7, 2), (5, 2), (4.5, -1), (4, 2), (2, 2)])
    layout = Layout(**TASK, polygons=[polygon.exterior.coords])
    states, infos = rollout(make(layout=layout, terminate_on_collision=False))
    swept = shapely.linestrings(np.stack([states[:-1, :2], states[1:, :2]], axis=1))
    assert [info["collision"] for info in infos] == (polygon.distance(swept) < 0.3).tolist()
    assert min(info["clearance"] for info in infos) < -1.2


def test_an_observation_shows_each_wall_once():
    observation, _ = make(layout=CORRIDOR).reset(seed=0)
    slots = observation[4:].reshape(5, 4)
    assert sorted(slots[:2, 1]) == [-1, 1] and not slots[2:].any()
    assert slots[:2, 2] == pytest.approx(1 - 0.1 / 4)


@BOTH
def test_the_batch_drives_like_single_envs(sensing):
    def layouts(rng):
        return [BEND, DOOR, Layout([(2, 0.1, 0.4)], **TASK)][rng.integers(3)]

    options = {"layout": layouts, "observation": "lidar", "max_episode_steps": 90}
    envs = wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 4, **options), sensing=sensing)
    singles = [
        gym.wrappers.Autoreset(FixedCBFFilter(make(**options), sensing=sensing)) for _ in range(4)
    ]
    envs.reset(seed=0)
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
    for _ in range(190):
        observations, *_ = envs.step(np.tile((1.0, 0.02), (4, 1)))
        assert observations == pytest.approx(
            np.array([e.step((1.0, 0.02))[0] for e in singles]), abs=1e-5
        )
