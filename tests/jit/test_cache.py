"""Any trouble with the cache is a miss, and old machine code never runs after an edit."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from support import ROOT, python
from threadpoolctl import ThreadpoolController

from dacbf_gym.adaptation import risk_table as table
from dacbf_gym.jit import cache
from dacbf_gym.jit.kernel import entry, strict


def scaler(factor):
    """A new entry, which knows only what is on disk, as in a new process."""
    return entry(lambda x: factor * x)


def use_kernel(factor=2.0):
    """Whether the answer, which must be right, came from the cache."""
    scaled = scaler(factor)
    assert scaled(1.5) == factor * 1.5
    return bool(scaled.stats.cache_hits)


def use_table(factor=2.0):
    built, wanted = [], np.full((300, 4), factor, np.float32)
    table._tables.clear()
    found = table.cached_table(factor, lambda: built.append(1) or wanted)
    np.testing.assert_array_equal(found, wanted, strict=True)
    assert found.flags.writeable and found.flags.aligned  # or entries would compile again for it
    return not built


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "failures", [])
    monkeypatch.setattr(cache, "used", set())
    # This process's stamp must hold even if someone edits the checkout meanwhile.
    monkeypatch.setattr(cache, "_stamp_on_disk", lambda: cache._STAMP)
    return lambda: sorted(path for path in tmp_path.rglob("*") if path.is_file())


@pytest.fixture(params=[use_kernel, use_table])
def use(request, files):
    return request.param


def fail_writes(monkeypatch, code):
    def write_half(path, content):
        if code == errno.ENOSPC:
            with path.open("wb") as file:
                file.write(content[: len(content) // 2])
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", write_half)


DAMAGE = {
    "empty": lambda data: b"",
    "cut in the checksum": lambda data: data[:10],
    "cut": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "one bit": lambda data: data[:1000] + bytes([data[1000] ^ 1]) + data[1001:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_a_miss_and_is_replaced(use, files, damage):
    assert not use()
    (path,) = files()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [use(), use()] == [False, True]


def test_another_items_file_is_a_miss(use, files):
    use(2.0)
    (first,) = files()
    assert not use(3.0)
    (second,) = set(files()) - {first}
    shutil.copy(first, second)
    assert [use(3.0), use(2.0)] == [False, True]


def test_a_folder_in_a_files_place_is_a_miss(use, files):
    use()
    (path,) = files()
    path.unlink(), path.mkdir()
    assert not use()


def test_a_full_disk_is_a_miss_and_leaves_nothing(use, files, monkeypatch):
    fail_writes(monkeypatch, errno.ENOSPC)
    assert [use(), use(), files()] == [False, False, []]
    assert os.strerror(errno.ENOSPC) in cache.failures[0]


def test_a_warm_cache_is_used_where_nothing_can_be_written(use, monkeypatch):
    use()
    fail_writes(monkeypatch, errno.EROFS)
    assert [use(), use(3.0), use(3.0)] == [True, False, False]


def test_the_next_folder_serves_when_the_first_cannot(files, tmp_path):
    (tmp_path / "file").touch()
    store = cache.Store([tmp_path / "file" / "below", tmp_path / "other"])
    store.write("key", b"content")
    assert (store.read("key"), cache.failures) == (b"content", [])


def test_only_stale_and_abandoned_files_are_pruned(use, files, monkeypatch):
    use(2.0)
    (stale,) = files()
    abandoned, busy, foreign = map(stale.with_name, (".partial-a.cached", ".partial-b.cached", "x"))
    abandoned.touch(), busy.touch(), foreign.touch(), os.utime(abandoned, (0, 0))
    monkeypatch.setattr(cache, "_STAMP", "edited".ljust(64, "0"))
    assert [use(2.0), use(3.0), use(2.0)] == [False, False, True]
    assert {stale, abandoned, busy, foreign} & set(files()) == {busy, foreign}


@pytest.mark.parametrize(
    "change",
    [(numba, "__version__", "9.0"), (sys, "version", "4.0"), (numba.config, "BOUNDSCHECK", 1)],
    ids=lambda change: change[1],
)
def test_code_from_another_compiler_is_a_miss(files, monkeypatch, change):
    use_kernel()
    monkeypatch.setattr(*change)
    assert [use_kernel(), use_kernel()] == [False, True]


def test_code_for_another_cpu_is_a_miss(files, monkeypatch):
    use_kernel()
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert not use_kernel()


def test_types_and_options_have_files_of_their_own(files):
    assert (scaler(2)(3), scaler(2)(0.25), strict(scaler(2), 1.0)(0.25)) == (6, 0.5, 0.5)
    assert len(files()) == 3


def test_code_that_holds_an_address_is_not_kept(files):
    large = np.ones(1 << 18)  # Numba refers to such an array, and does not copy it
    assert entry(lambda i: large[i])(5) == 1.0
    assert files() == [] and "address" in cache.failures[0]


def test_a_table_is_built_on_one_blas_thread(files):
    blas = ThreadpoolController().select(user_api="blas")

    def threads():
        return np.float32([library["num_threads"] for library in blas.info()])

    with blas.limit(limits=2):
        if 2 not in (before := threads().tolist()):  # some libraries bring one with no threads
            pytest.skip("no BLAS here has threads to set")
        assert set(table.cached_table("threads", threads)) == {1} and threads().tolist() == before


INNER = "from dacbf_gym.jit.kernel import kernel\n@kernel\ndef inner(x): return x + {}\n"
OUTER = """
from dacbf_gym.inner import inner
from dacbf_gym.jit.kernel import entry
@entry
def outer(x): return inner(x)
"""
RUN = """
import json, os, pathlib
from dacbf_gym.outer import outer
{}
print(json.dumps([outer(0.0), bool(outer.stats.cache_hits)]))
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A package of two tiny kernels in two files, with our compiling and caching."""
    folder = tmp_path / "dacbf_gym"
    for room in ("jit", "files"):
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "dacbf_gym" / room, folder / room, ignore=skipped)
    for name, source in (("__init__", ""), ("inner", INNER.format(1)), ("outer", OUTER)):
        (folder / f"{name}.py").write_text(source)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    return folder


def run(package, first=""):
    return json.loads(python("-c", RUN.format(first), cwd=package.parent).stdout)


def test_an_edited_kernel_runs_even_after_a_failed_write(package):
    assert run(package) == [1.0, False]
    (package / "inner.py").write_text(INNER.format(2))
    assert run(package, "def full(*_): raise OSError(28, 'full')\nos.replace = full") == [
        2.0,
        False,
    ]
    assert [run(package), run(package)] == [[2.0, False], [2.0, True]]


def test_an_edit_between_importing_and_compiling_does_not_poison_the_cache(package):
    edit = f"pathlib.Path('dacbf_gym/inner.py').write_text({INNER.format(2)!r})"
    assert run(package, edit) == [1.0, False]
    assert list(package.rglob("*.cached")) == []
    assert run(package) == [2.0, False]


def test_processes_that_start_together_leave_a_cache_that_moves_with_the_package(package):
    command = [sys.executable, "-c", RUN.format("")]
    both = [subprocess.Popen(command, cwd=package.parent, stdout=subprocess.PIPE) for _ in "ab"]
    assert [json.loads(process.communicate()[0])[0] for process in both] == [1.0, 1.0]
    moved = shutil.copytree(package, package.parent / "image" / "dacbf_gym")
    assert run(moved) == [1.0, True]
