import tomllib

import numpy as np

from dacbf_gym import Layout, load_layout, save_layout
from dacbf_gym.policies.saved import MlpPolicy


def test_a_policy_of_views_comes_back_whole(tmp_path):
    numbers = np.random.default_rng(0).normal(size=(8, 8)).astype(np.float32)
    layers = [(numbers[:3, :4].T, numbers[::2, 0]), (numbers[1::-1, ::2], numbers[:2, 5])]
    MlpPolicy(layers, {}).save(tmp_path / "a.safetensors")
    for loaded, saved in zip(
        MlpPolicy.load(tmp_path / "a.safetensors").layers, layers, strict=True
    ):
        assert all(map(np.array_equal, loaded, saved))


def test_control_characters_and_extreme_numbers_survive_toml(tmp_path):
    name = "".join(map(chr, range(0xA1))) + "\r\n\u2028\ufeff'''\"\"\""
    layout = Layout([(1e8, -1e-300, 1e-7)], (0, 0, -0.0, 1e-5), (1, 1), name=name)
    save_layout(layout, tmp_path / "a.toml")
    assert tomllib.loads((tmp_path / "a.toml").read_bytes().decode())["name"] == name
    assert load_layout(tmp_path / "a.toml") == layout
