"""People in the env, against a world that is sampled finely in NumPy."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from support import ENV, make, rollout

from dacbf_gym import Crowd, Layout, LayoutFamily, Lidar, Person, Robot, wrappers
from dacbf_gym.envs.records import CONTACTS

NIMBLE = Robot(a_max=2, w_max=1.5, v_max=1.5)


def among(*people, start=(0, 0, 0, 0), **keys):
    return Layout(start=start, goal=(40, 0), people=people, **keys)


def wanderers(rng):
    """They come and go, turn within a step, and some are fast enough to cross the robot in one."""
    people = []
    for _ in range(rng.integers(3, 9)):
        times = rng.uniform(-0.5, 2) + rng.uniform(0.02, 0.7, rng.integers(2, 8)).cumsum()
        waypoints = np.column_stack([times, rng.uniform(-2, 3, (len(times), 2))])
        people.append(Person(waypoints, rng.uniform(0.05, 0.3), rng.choice([None, 1]) and (0.3, 1)))
    return among(*people, obstacles=[(2, 1, 0.3), (-1.5, -1, 0.2)], walls=[(0, -2, 3, -2)])


def true_places(person, times):
    t, x, y = person.waypoints.T
    places = np.interp(times, t, x) + 1j * np.interp(times, t, y)
    after = complex(*person.velocity) if person.velocity else np.nan
    places = np.where(times > t[-1], places + after * (times - t[-1]), places)
    return np.where(times < t[0], np.nan, places)


def test_rows_contact_and_clearance_agree_with_a_finely_sampled_world():
    env = make(layout=wanderers, robot=NIMBLE, dt=0.1, terminate_on_collision=False).unwrapped
    hits = unseen_at_the_ends = 0
    for seed in range(12):
        env.reset(seed=seed)
        rng, layout = np.random.default_rng(seed), env.layout
        for step in range(40):
            before, times = complex(*env.state[:2]), 0.1 * np.linspace(step, step + 1, 2001)
            info = env.step(rng.uniform((-0.5, -1), 1))[-1]
            path = np.linspace(before, complex(*env.state[:2]), len(times))
            places = np.array([true_places(person, times) for person in layout.people])
            radii = np.array([person.radius for person in layout.people])
            gaps = np.nan_to_num(np.abs(places - path) - radii[:, None] - 0.3, nan=np.inf)
            fixed = [layout.clearance(p.real, p.imag) - 0.3 for p in path[::1000]]
            there = np.isfinite(places[:, -1])
            assert env.people[:, :2] @ (1, 1j) == pytest.approx(places[there, -1])
            assert env.people[:, 2] == pytest.approx(radii[there])
            if min(fixed) < 0.02 or abs(gaps.min()) < 0.01:
                continue
            assert info["collision"] == (gaps.min() < 0) == any(info[key] for key in CONTACTS)
            if info["collision"]:
                assert info["clearance"] == pytest.approx(gaps.min(), abs=0.01)
                hits, unseen_at_the_ends = (
                    hits + 1,
                    unseen_at_the_ends + (gaps[:, [0, -1]].min() > 0),
                )
            else:
                assert info["clearance"] == pytest.approx(min(gaps[:, -1].min(), fixed[-1]))
    assert hits > 30 and unseen_at_the_ends > 3


@pytest.mark.parametrize(
    ("person", "speed", "kind"),
    [
        ((4, 0, 0.25, -1, 0), 1.0, "contact_moving"),
        ((4, 0, 0.25, -1, 0), 0.0, "contact_standing"),
        (Person([(1, 1.75, 0)], velocity=(0, 0)), 1.0, "contact_sudden"),  # a stop takes 0.5 s
        (Person([(1, 2.3, 0)], velocity=(0, 0)), 1.0, "contact_moving"),
        (Person([(1, 0.1, 0), (2, 1, 0)]), 0.0, "contact_sudden"),
    ],
)
def test_kinds_of_contact(person, speed, kind):
    env = make(layout=among(person, start=(0, 0, 0, speed)), robot=NIMBLE)
    env.reset()
    while not (result := env.step((0, 0)))[2]:
        assert not any(result[-1][key] for key in CONTACTS)
    assert result[-1]["collision"] and [key for key in CONTACTS if result[-1][key]] == [kind]


def test_sensors_see_a_person_where_they_are_now():
    layout = among((0, 3, 0.25, 0.0, -1.2), start=(0, 0, np.pi / 2, 0))
    env = make(layout=layout, observation="velocities", nearest=2)
    env.reset()
    observation = [env.step((0, 0))[0] for _ in range(10)][-1]
    assert observation[4:] == pytest.approx(
        [1, 0, 1 - 1.85 / 4, 0.25 / 4, -0.4] + [0] * 7, abs=1e-6
    )
    assert env.unwrapped.scan(Lidar(beams=5)).ranges[2] == pytest.approx(2.15)
    assert "contact_moving" not in make().reset()[1]


def sometimes(rng):
    return wanderers(rng) if rng.random() < 0.7 else Layout([(2, 0.3, 0.3)], (0, 0), (4, 0))


@pytest.mark.parametrize(
    "layout", [sometimes, "polite-crowd:0.2", wanderers(np.random.default_rng(3))]
)
def test_the_batched_env_runs_the_single_ones_episodes(layout):
    options = {"layout": layout, "robot": NIMBLE, "max_episode_steps": 30}
    envs = wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 3, **options), velocity_error=0.5)
    singles = gym.vector.SyncVectorEnv(
        [lambda: wrappers.FixedCBFFilter(make(**options), velocity_error=0.5)] * 3
    )
    if layout is sometimes:  # its plain discs may move for one filter, and not for the other
        envs, singles = envs.env, gym.vector.SyncVectorEnv([lambda: make(**options)] * 3)
    assert envs.reset(seed=1)[0] == pytest.approx(singles.reset(seed=1)[0])
    for actions in np.random.default_rng(0).uniform((0, -1), 1, (100, 3, 2)):
        (*ours, info), (*theirs, expected) = envs.step(actions), singles.step(actions)
        for own, other in zip(ours, theirs, strict=True):
            assert own == pytest.approx(other, abs=1e-5)
        for key in (*CONTACTS, "_contact_moving"):
            assert np.array_equal(info.get(key), expected.get(key))
        for key in ("guaranteed", "reason"):
            assert np.array_equal(*(each.get("filter", {}).get(key) for each in (info, expected)))


@pytest.mark.parametrize("layout", ["polite-crowd:0.3", wanderers(np.random.default_rng(3))])
def test_a_copy_goes_on_like_the_original(layout):
    env = wrappers.FixedCBFFilter(make(layout=layout, terminate_on_collision=False))
    env.reset(seed=0)
    for _ in range(9):
        env.step((1, 0))
    twins = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for _ in range(30):
        steps = [twin.step((1, 0.2)) for twin in twins]
        assert len({(s[0].tobytes(), s[-1]["filter"].get("reason")) for s in steps}) == 1
    again = gym.make(EnvSpec.from_json(make(layout=env.unwrapped.layout).spec.to_json()))
    assert again.unwrapped.layout == env.unwrapped.layout


def test_a_crowd_keeps_walking_and_apart():
    crowd = LayoutFamily("crowd", 0.75)(np.random.default_rng(0)).people
    times = np.arange(0, 30, 0.1)
    ways = np.array([true_places(person, times) for person in crowd.recorded(30)])
    apart = np.abs(ways[:, None] - ways)[np.triu_indices(len(crowd), 1)]
    assert len(crowd) == 30 and apart.min() > 0.45 and (apart.min(axis=1) < 0.8).sum() > 20
    assert 0.8 < np.abs(np.diff(ways)).mean() / 0.1 < 1.4

    env = make(layout=among(start=(-30, 0)).with_people(crowd))
    env.reset()
    for _ in range(46):
        env.step((0, 0))
    assert env.unwrapped.people[:, :2] @ (1, 1j) == pytest.approx(ways[:, 23])


@pytest.mark.parametrize("polite", [False, True])
def test_only_a_polite_crowd_walks_round_the_robot(polite):
    crowd = Crowd([[(5, 0.1), (-5, 0.1)]], [1.2], polite=polite)
    env = make(layout=among().with_people(crowd))
    env.reset()
    assert (sum(env.step((0, 0))[-1]["collision"] for _ in range(160)) == 0) == polite
    assert env.unwrapped.people[0, 0] < -2


def test_ram_goes_for_people():
    layout = among((3, 3, 0.25, 0.0, -0.3), obstacles=[(30, 5, 1)])
    assert rollout(make(layout=layout, robot=NIMBLE), "ram")[1][-1]["contact_moving"]


@pytest.mark.parametrize(("x", "kind"), [(2.3, "contact_sudden"), (3.3, "contact_moving")])
def test_only_one_who_appears_in_the_way_of_a_stop_is_excused(x, kind):
    """The robot is at x = 1, and a stop takes it 1 m and 2 s. Both are hit within that time."""
    people = [Person([(1, x, 0)], velocity=(0, 0))]
    env = make(layout=Layout(start=(0, 0, 0, 1), goal=(9, 0), people=people))
    env.reset(seed=0)
    while not (info := env.step((1, 0))[-1])["collision"]:
        pass
    assert info[kind] and env.unwrapped.state[0] < 3.0
