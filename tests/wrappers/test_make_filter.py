"""`CBFFilter` takes what makes a filter, and says so to whoever hands it something else."""

import gymnasium as gym
import pytest
from support import ENV, make

from dacbf_gym import InputError, Robot, SafetyFilter
from dacbf_gym.wrappers import Adapter, CBFFilter, vector


@pytest.mark.parametrize("finished", [True, False])
def test_anything_else_is_refused_with_the_way_to_write_it(finished):
    given = SafetyFilter.fixed() if finished else "da-cbf"
    adapter = Adapter(robot=Robot(), dt=0.05, state=lambda env: env.state, obstacles=lambda env: [])
    for wrap in (
        lambda: CBFFilter(make(), given),
        lambda: CBFFilter(make(), given, adapter=adapter),
        lambda: vector.CBFFilter(gym.make_vec(ENV, 2), given),
    ):
        with pytest.raises(InputError, match=r"Write CBFFilter\(env, SafetyFilter.fixed"):
            wrap()
