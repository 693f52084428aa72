import errno
import os

import pytest

from dacbf_gym.files.table import write_csv


def test_a_full_disk_is_reported_with_the_path(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space left on device: .*a\.csv'"):
        write_csv(tmp_path / "a.csv", ["a"], [])
    assert not list(tmp_path.iterdir())


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    write_csv(path, ["a"], [[-1], ["-1+1"], [" @x"], [""]])
    before = path.read_bytes()
    assert before.split() == [b"a", b"-1", b"'-1+1", b"'", b"@x", b'""']
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["a"], ([1 / n] for n in (1, 0)))
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
