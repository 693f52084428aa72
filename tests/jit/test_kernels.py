"""The same answers from Python, from Numba's public API alone, and from many threads."""

import gc
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.extending import overload
from support import ROOT, python

from dacbf_gym.jit import compiling
from dacbf_gym.jit.kernel import KERNEL_OPTIONS, entry, kernel, strict
from dacbf_gym.jit.records import Four, Record, records_in

EPISODE = """
import json, numpy, gymnasium as gym
from dacbf_gym import SafetyFilter, wrappers
env = gym.make("DynamicUnicycle2D-v0", position_noise=0.01, actuator_noise=0.02, delay=1)
env = wrappers.AdaptiveCBFFilter(env)
env.reset(seed=3)
reports = [env.step((1.0, 0.0))[-1]["filter"] for _ in range(80)]
assert any(report["intervened"] for report in reports)
far = env.safety(numpy.float32((1e7, 0, 0, 0)), (0, 0), [(0.0, 0.0, 1.0)])
states = [*env.unwrapped.state]
for layout, sensing in (("rooms", "lidar"), ("crowd", "map")):
    env = wrappers.AdaptiveCBFFilter(gym.make("DynamicUnicycle2D-v0", layout=layout), sensing=sensing)
    env.reset(seed=3)
    for _ in range(60):
        env.step((1.0, 0.1))
    states += [*env.unwrapped.state]
print(json.dumps([*states, "coarse" in far.reason]))
"""
RECORDS = """
import numpy as np
from dacbf_gym.jit import cache
from dacbf_gym.jit.kernel import KERNEL_OPTIONS, entry, pasted_kernel, strict
from dacbf_gym.jit.records import Record, records_in
class Point(Record):
    x: float
    y: float
POINT = Point.dtype
@pasted_kernel
def split(flat):
    return records_in(flat, POINT)[0], records_in(flat[2:], POINT)
@entry
def gather(flat):
    first, others = split(flat)
    first.x = others[-1].y
    return len(others)
"""
# Each as if a release had renamed what we use, while Numba itself goes on working.
HIDDEN = {
    "nothing": "numba, 'njit', numba.njit",
    "counting": "numba.core.cpu, 'CPUTargetOptions', object",
    "cast": "numba.core.cgutils, '_StructProxy', None",
    "cache": "numba.core.caching.NullCache, 'save_overload', None",
}


@pytest.fixture
def cold(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def test_without_the_compiler(tmp_path):
    compiled = json.loads(python("-c", EPISODE, cwd=tmp_path).stdout)
    done = python("-W", "error", "-c", EPISODE, cwd=tmp_path, NUMBA_DISABLE_JIT="1")
    assert compiled[-1] and json.loads(done.stdout) == pytest.approx(compiled, abs=1e-5)


@pytest.mark.parametrize("hidden", HIDDEN)
def test_each_private_call_is_in_use_and_has_a_fallback(hidden, tmp_path):
    (tmp_path / "points.py").write_text(RECORDS)
    code = f"""
import json, unittest.mock, numba, numba.core.cpu, numba.core.registry
numba.core.registry.cpu_target.target_context.refresh()
with unittest.mock.patch.object({HIDDEN[hidden]}):
    from points import *
flat = np.arange(7.0)
answer = gather(flat), flat[0]
machine_code = gather.inspect_llvm(gather.signatures[0])
gone = dict(counting="_nrt" not in KERNEL_OPTIONS, cast="_by_view" in machine_code, cache=not cache.used)
print(json.dumps([answer, [name for name in gone if gone[name]]]))
"""
    answer, gone = json.loads(
        python("-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).stdout
    )
    assert (answer, gone) == ([2, 5.0], [] if hidden == "nothing" else [hidden])


def test_types_are_remembered_only_while_our_entries_compile(cold, monkeypatch):
    context, asked = numba.njit(lambda: 0).typingctx, []
    resolve = type(context).resolve_function_type

    def noting(self, function, types, named):
        asked.append(function)
        return resolve(self, function, types, named)

    def cubed_twice(x):
        return x * x * x * x * x * x

    monkeypatch.setattr(type(context), "resolve_function_type", noting)
    counts = []
    for compile_with in (entry, numba.njit):
        assert compile_with(cubed_twice)(2.0) == 64.0
        counts, asked[:] = [*counts, len(asked)], []
    assert 0 < 3 * counts[0] <= counts[1] and "resolve_function_type" not in vars(context)


def test_private_api_is_in_one_file():
    private = re.compile(
        r"numba\.core(?! import event\n)|\b(_nrt|_cache|targetoptions|_getvalue|typingctx)\b"
    )
    sources = (ROOT / "dacbf_gym").rglob("*.py")
    assert [p.name for p in sources if private.search(p.read_text(encoding="utf-8"))] == [
        "internals.py"
    ]


def test_an_overload_with_a_kernels_options_divides_as_a_kernel(cold):
    def inverse(x):
        raise NotImplementedError

    overload(inverse, jit_options=KERNEL_OPTIONS)(lambda x: lambda x: 1.0 / x)
    assert entry(lambda x: inverse(x))(0.0) == np.inf


def test_only_our_kernels_are_optimised_lightly(cold):
    seen, inner = {}, kernel(lambda x: x + 1.0)

    class Note(compiling.event.Listener):
        def on_start(self, started):
            seen[started.data["dispatcher"].py_func] = int(numba.config.OPT), gc.isenabled()

        def on_end(self, ended):
            pass

    nested = entry(lambda x: inner(x))
    ours, theirs = entry(lambda x: nested(x)), numba.njit(lambda x: x)
    with compiling.event.install_listener("numba:compile", Note()):
        assert (ours(1.0), theirs(1.0)) == (2.0, 1.0)
    order = ours.py_func, nested.py_func, inner, theirs.py_func
    assert [seen[each] for each in order] == [(3, False), (3, False), (1, False), (3, True)]


@pytest.mark.parametrize("collecting", [False, True])
def test_a_failed_compile_leaves_the_process_as_it_was(cold, collecting):
    broken, level = kernel(lambda x: x.no_such_field), numba.config.OPT
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            entry(lambda x: broken(x))(1.0)
        assert numba.config.OPT is level and gc.isenabled() == collecting
    finally:
        gc.enable()


def test_a_strict_entry_refuses_other_types_and_leaves_the_entry_open(cold):
    first = entry(lambda values: values[0])
    only = strict(first, np.ones(1))
    assert only(np.full(2, 3.0)) == 3.0
    with pytest.raises(TypeError):
        only(np.ones(1, np.float32))
    assert first(np.ones(1, np.float32)) == 1.0


def test_first_call_from_many_threads(cold):
    doubled, together = entry(lambda x: 2.0 * x), threading.Barrier(8)

    def bind(_):
        together.wait()
        return strict(doubled, 0.0)

    with ThreadPoolExecutor(8) as pool:
        (bound,) = set(pool.map(bind, range(8)))
    assert bound(1.5) == 3.0


def test_a_record_is_its_fields_in_order():
    class Inner(Record):
        a: float
        b: Four

    class Outer(Record):
        first: float
        inner: Inner

    flat = np.arange(13.0)
    records = records_in(flat, Outer.dtype)
    records[1].inner.a = -1.0
    assert (Outer.size, len(records), flat[7]) == (6, 2, -1.0)
    assert records[0].inner.b.tolist() == [2, 3, 4, 5]
