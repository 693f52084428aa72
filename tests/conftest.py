import atexit
import os
import shutil
import tempfile

import pytest
from hypothesis import settings

# Set before anything is imported, and inherited by every process that the tests start.
if "DACBF_TEST_CACHE" not in os.environ:
    os.environ["DACBF_TEST_CACHE"] = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
os.environ |= {"SDL_VIDEODRIVER": "dummy", "OMP_NUM_THREADS": "1"}

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")


@pytest.fixture
def unsteered():
    """For tests of the shield or the gains, which the look-ahead would spare by driving round."""
    from recording.unsteered import steering_off

    with steering_off():
        yield


@pytest.fixture
def dacbf(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder. Returns its status and output."""
    from dacbf_gym.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return stop.value.code, "".join(capsys.readouterr())

    return run
