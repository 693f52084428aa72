import pytest

from dacbf_gym.files.table import write_csv


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    write_csv(path, ["a"], [[-1], ["-1+1"], [" @x"], [""]])
    before = path.read_bytes()
    assert before.split() == [b"a", b"-1", b"'-1+1", b"'", b"@x", b'""']
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["a"], ([1 / n] for n in (1, 0)))
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
