"""`dacbf warm-up`, and the notice of a first compile."""

import contextlib
import os
import subprocess
import sys

import numba
import pytest
from support import python

from dacbf_gym.cli import warm_up
from dacbf_gym.jit import cache
from dacbf_gym.jit.compiling import NOTICE
from dacbf_gym.jit.kernel import entry

USE = """
import gymnasium as gym, numpy as np, numba.core.event
from dacbf_gym import Robot, SafetyFilter, Scan, VelocityFilter, wrappers
with numba.core.event.install_recorder("numba:compile") as compiles:
    for layout, sensing in (("random-16", "map"), ("standard", "lidar"), ("crowd", "map")):
        one = gym.make("DynamicUnicycle2D-v0", layout=layout, delay=2)
        many = gym.make_vec("DynamicUnicycle2D-v0", 5, layout=layout)
        for home, env in ((wrappers, one), (wrappers.vector, many)):
            env = home.AdaptiveCBFFilter(env, sensing=sensing)
            env.reset(seed=1), env.action_space.seed(1)
            for _ in range(30):
                env.step(env.action_space.sample())
    SafetyFilter.fixed(gamma=2)((0, 0, 0, 1), (0.5, 0), [(2, 0.1, 0.4)])
    guard = VelocityFilter(Robot(v_min=-0.3), delay=2, alpha_max=2.0, margin=0.05)
    guard((0.5, 0.1), (0.48, 0.1), Scan(np.full(360, 1.0), -np.pi, np.pi / 180, 0.1, 10.0), age=0.08)
print(sorted({event.data["dispatcher"].__name__ for _, event in compiles.buffer}))
"""


def test_nothing_is_left_to_compile(tmp_path):
    """With the suite's own cache, as an empty one would take minutes."""
    said = python("-m", "dacbf_gym", "warm-up", cwd=tmp_path).stdout
    assert "VelocityFilter: ready" in said and f"cached in {os.environ['XDG_CACHE_HOME']}" in said
    assert python("-c", USE, cwd=tmp_path).stdout == "[]\n"


def test_it_stops_at_once_if_nothing_can_be_written(dacbf, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "failures", [])
    jobs = [("first", lambda: entry(lambda: 1.0)()), ("second", pytest.fail)]
    monkeypatch.setattr(warm_up, "_jobs", lambda: jobs)
    status, said = dacbf("warm-up")
    assert status == 2 and said.startswith(f"error: cannot write the cache ({tmp_path / 'file'}")


def test_it_refuses_without_the_compiler(dacbf, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert dacbf("warm-up") == (
        2,
        "error: NUMBA_DISABLE_JIT is set, so nothing would be compiled\n",
    )


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """A program that compiles two entries into an empty cache."""
    code = "from dacbf_gym.jit.kernel import entry\nentry(lambda: 1.0)()\nentry(lambda: 2.0)()\n"
    (tmp_path / "tiny.py").write_text(code)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "tiny.py"


def on_a_terminal(program):
    ours, theirs = os.openpty()
    subprocess.run([sys.executable, program], stderr=theirs, check=True)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
        return terminal.read(4096).decode().splitlines()  # Linux raises if nothing was written
    return []


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_is_told_once_and_only_of_a_miss(tiny):
    assert [on_a_terminal(tiny), on_a_terminal(tiny)] == [[NOTICE], []]


def test_a_pipe_is_told_nothing(tiny):
    done = python(tiny, cwd=tiny.parent)
    assert done.stdout + done.stderr == "" and len(list(tiny.parent.rglob("*.cached"))) == 2
