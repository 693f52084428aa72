"""The released episodes, with nothing that steers. Steering is a default that may drive differently;
all else must not.

`python -m recording.unsteered`, in tests/ and with a checkout of 4d8aeb7 on the path, stores them.
That release also steered by two rules for gains, which had no switch and are taken out here.
"""

import contextlib
import json
import lzma
import pickle
from unittest import mock

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from dacbf_gym import FilterOptions
from recording import SECOND, V1, cases, first, loops, values

GOLDEN, READINGS = SECOND / "unsteered.npz", SECOND / "unsteered.json"


@contextlib.contextmanager
def steering_off():
    """For every filter that is made or restored meanwhile."""
    off = property(lambda _: False, lambda *_: None)
    with mock.patch.multiple(FilterOptions, steer_assist=off, give_way=off):
        yield


def record():
    runs, pickles = {}, pickle.loads(lzma.decompress((SECOND / "pickles.xz").read_bytes()))
    spec = EnvSpec.from_json(json.loads((SECOND / "interface.json").read_text())["spec"])
    runs["spec"] = cases.episode(loops.env_loop(gym.make(spec)))
    for name, make in cases.LOOPS.items():
        runs[f"episode: {name}"] = cases.episode(make(), name)
        runs[f"pickled: {name}"] = cases.next_steps(pickle.loads(pickles[name]))
    golden = {f"first: {name}": first.episodes(name) for name in first.scenarios()}
    for name, env in pickle.loads((V1 / "objects.pickle").read_bytes())["envs"].items():
        golden[f"first, pickled: {name}"] = first.go_on(env)
    for name, (rows, reasons) in runs.items():
        golden |= {name: rows, f"{name}: reasons": reasons}
    np.savez_compressed(GOLDEN, **golden)
    readings = {name: values.readings(make()) for name, make in values.RESULTS.items()}
    READINGS.write_text(json.dumps(readings, sort_keys=True) + "\n")


if __name__ == "__main__":  # with an empty NUMBA_CACHE_DIR, or the kernels are not compiled anew
    from dacbf_gym.adaptation import grid, rule
    from dacbf_gym.jit.kernel import kernel

    grid.turn_out = rule.turn_out = kernel(lambda work, now, pinch, boldest: None)
    grid.may_frame_a_door = kernel(lambda obstacle: False)
    with steering_off():
        record()
