from dataclasses import replace

import numpy as np
import pytest

from dacbf_gym import Robot, SafetyFilter
from dacbf_gym.layouts.catalogue import random_16
from dacbf_gym.viewer import drawing


@pytest.mark.parametrize("size", [(330, 252), drawing.WORLD_SIZE])
def test_the_gains_are_shown_and_cover_no_obstacle(size, monkeypatch):
    layout, safety = random_16(np.random.default_rng(0)), SafetyFilter.adaptive()
    state = np.array([1.0, 0.0, 0.0, 0.5])
    scene = drawing.Scene(layout, Robot(), state)
    scene = replace(scene, decision=(safety, safety(state, (0.5, 0.0), layout.obstacles)))
    labelled = drawing.to_array(drawing.draw_world(scene, size))
    monkeypatch.setattr(drawing, "_label", lambda *_: None)
    bare = drawing.to_array(drawing.draw_world(scene, size))
    changed, solid = (labelled != bare).any(axis=2), (bare == drawing.GREY).all(axis=2)
    assert changed.sum() > 200 and solid.sum() > 500 and not (changed & solid).any()
