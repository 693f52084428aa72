import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from support import ENV, ROOT, make, rollout

from dacbf_gym import Layout, LayoutFamily, OccupancyGrid, Reward, Robot, Selector
from dacbf_gym.layouts.tasks import DrawnTasks
from dacbf_gym.wrappers import AdaptiveCBFFilter

OPTIONS = [
    {"robot": Robot(v_max=0.8), "reward": Reward(time=0.5)},
    {"layout": Layout([(3, 0, 0.4)], (0, 0), (8, 0), (-1, 9, -3, 3), time_limit=9)},
    {"layout": LayoutFamily("forest", 0.2)},
    {"layout": ROOT / "examples/warehouse.toml"},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_a_spec_survives_json(options):
    env = AdaptiveCBFFilter(make(**options), selector=Selector(kappa=2.0))
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert twin.unwrapped.settings == env.unwrapped.settings
    assert twin.safety.adaptation.selector.kappa == 2.0
    assert np.array_equal(rollout(twin)[0], rollout(env)[0])


@pytest.mark.parametrize("options", OPTIONS)
def test_a_vector_spec_survives_json(options):
    envs = gym.make_vec(ENV, 2, **options)
    twin = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert twin.settings == envs.settings
    assert np.array_equal(twin.reset(seed=0)[0], envs.reset(seed=0)[0])


GRID = OccupancyGrid(np.eye(60, 90, 40, dtype=bool), 0.1, (-1, -1, 0.2))
WORLD = Layout(walls=[(3, 3, 4, 3)], polygons=[[(1, 2), (2, 2), (2, 3)]], grid=GRID)


@pytest.mark.parametrize(
    "layout", [WORLD, WORLD.with_task((0, 0), (2, 0)), DrawnTasks(WORLD, longest=4)]
)
def test_so_do_walls_and_drawn_tasks(layout):
    env = make(layout=layout)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=1), twin.reset(seed=1)
    assert twin.unwrapped.layout == env.unwrapped.layout and twin.unwrapped.layout.has_task
    assert np.array_equal(twin.unwrapped.layout.grid.blocked, GRID.blocked)


def test_a_misspelt_field_is_named():
    with pytest.raises(ValueError, match="did you mean 'v_max'"):
        make(robot={"vmax": 1})
