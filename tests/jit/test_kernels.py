"""The same answers from Python, from Numba's public API alone, and from many threads."""

import itertools
import json
import re

import numba
import numpy as np
import pytest
from support import ROOT, python

from dacbf_gym.jit import internals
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
# As if a release had renamed what we use, while Numba itself goes on working.
PRIVATE_API_CHANGED = """
import numba.core.caching, numba.core.cpu, numba.core.registry, numba.extending
numba.njit(lambda: 0)()
numba.core.cgutils._StructProxy, proxy = None, numba.core.cgutils._StructProxy
del numba.core.caching.FunctionCache
numba.version_info = numba.version_info._replace(short=(9, 0))
numba.core.cpu.CPUTargetOptions = type("Options", (), {})
def disable_compile(self, val=True):
    if not self.targetoptions.get("nogil", True):
        raise AttributeError("renamed")
    self._can_compile = not val
numba.core.registry.CPUDispatcher.disable_compile = disable_compile
import dacbf_gym
assert dacbf_gym.jit.internals.part_options() == dacbf_gym.jit.internals.entry_options() == {}
numba.core.cgutils._StructProxy = proxy
"""
# Numba's whole compiler types each assignment apart, as `name`, `name.1` and so on.
NOTE_TYPES = """
import collections, numba, numba.core.typed_passes as passes
kinds, infer = collections.defaultdict(set), passes.type_inference_stage
def noting(context, target, code, *others, **named):
    typed = infer(context, target, code, *others, **named)
    for name, kind in typed.typemap.items():
        if code.func_id.modname.startswith("dacbf_gym") and name.split(".")[0].isidentifier():
            is_value = isinstance(kind, numba.types.Number | numba.types.Boolean | numba.types.BaseTuple)
            if is_value and not name.startswith(("arg.", "_")):
                kinds[code.func_id.func_qualname, name.split(".")[0]].add(numba.types.unliteral(kind))
    return typed
passes.type_inference_stage = noting
"""


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    return json.loads(python("-c", EPISODE, cwd=tmp_path_factory.mktemp("compiled")).stdout)


def test_without_the_compiler(compiled, tmp_path):
    done = python("-W", "error", "-c", EPISODE, cwd=tmp_path, NUMBA_DISABLE_JIT="1")
    assert compiled[-1] and json.loads(done.stdout) == pytest.approx(compiled, abs=1e-5)


@pytest.fixture(scope="module")
def publicly_compiled(tmp_path_factory):
    """The episode's answers, and how many types each variable of a kernel has."""
    check = """
assert dacbf_gym.jit.internals.lean_options() == {}
assert dacbf_gym.jit.internals._publicly_for_types_only.cache_info().misses
print(json.dumps({": ".join(key): len(types) for key, types in kinds.items()}))
"""
    code = NOTE_TYPES + PRIVATE_API_CHANGED + EPISODE + check
    done = python("-c", code, cwd=tmp_path_factory.mktemp("public"))
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_without_numbas_private_api(compiled, publicly_compiled):
    assert publicly_compiled[0] == compiled


def test_each_variable_of_a_kernel_keeps_one_type(publicly_compiled):
    """The shortened compiler would silently give it the widest of them."""
    counts = publicly_compiled[1]
    assert len(counts) > 500 and [name for name, count in counts.items() if count > 1] == []


def test_the_pinned_numba_compiles_kernels_as_parts():
    pinned = re.search(r"numba==(\d+)\.(\d+)", (ROOT / "constraints.txt").read_text())
    assert tuple(map(int, pinned.groups())) in internals._TESTED


def test_a_kernel_can_print(tmp_path):
    (tmp_path / "debugging.py").write_text("""
import faulthandler
from dacbf_gym.jit.kernel import entry, kernel
faulthandler.dump_traceback_later(120, exit=True)
@kernel
def inner(x):
    print("x is", x)
    return x
@kernel
def outer(x):
    return inner(x) + 1.0
print(entry(lambda x: outer(x))(1.5))
""")
    assert python("debugging.py", cwd=tmp_path).stdout == "x is 1.5\n2.5\n"


def test_min_and_max_are_pythons():
    def extremes(x, y, n):
        return min(x, y), max(x, y), min(x, n), max(n, 2), max(x, y, 1.0)

    compiled = numba.njit(**internals.entry_options())(extremes)
    for x, y in itertools.product((-1.5, 0.0, 4.0, np.inf, np.nan), repeat=2):
        np.testing.assert_array_equal(compiled(x, y, 3), extremes(x, y, 3))
    assert type(compiled(0.0, 0.0, 3)[3]) is int


def test_private_api_is_in_one_file():
    private = re.compile(
        r"numba\.core|\b(_nrt|_cache|_index_key|disable_compile|targetoptions|_getvalue)\b"
    )
    sources = (ROOT / "dacbf_gym").rglob("*.py")
    assert [p.name for p in sources if private.search(p.read_text(encoding="utf-8"))] == [
        "internals.py"
    ]


def test_first_call_from_many_threads(tmp_path):
    code = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
from dacbf_gym import SafetyFilter
sys.setswitchinterval(1e-6)
together = threading.Barrier(8)
def first(safety):
    together.wait()
    return safety((0, 0, 0, 1), (0.5, 0), [(2, 0.1, 0.4)])
results = set(ThreadPoolExecutor(8).map(first, [SafetyFilter.fixed() for _ in range(8)]))
print(len(results), results.pop().intervened)
"""
    assert python("-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "1 True\n"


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
