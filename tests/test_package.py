"""The package as a whole: imports, the README and the examples."""

import importlib.util
import re

import pytest
from support import ROOT, python


def test_importing_and_filtering_are_quiet_and_light(tmp_path):
    code = """
import os, random, sys
import gymnasium, numpy
def state(): return dict(os.environ), random.getstate(), numpy.random.get_state()[1].tolist()
before = state()
env = gymnasium.make("dacbf_gym:DynamicUnicycle2D-v0")
env = sys.modules["dacbf_gym"].wrappers.AdaptiveCBFFilter(env)
env.reset(), env.step((1, 0))
assert before == state()
assert not {"torch", "pygame", "matplotlib"} & set(sys.modules)
"""
    (tmp_path / "file").touch()  # a cache folder below a file can never be written
    done = python("-c", code, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path / "file"))
    assert done.stdout + done.stderr == ""


def test_control_imports_nothing_else_of_ours():
    for path in (ROOT / "dacbf_gym/control").glob("*.py"):
        assert set(
            re.findall(r"(?:from|import) dacbf_gym\.?(\w*)", path.read_text(encoding="utf-8"))
        ) <= {"control"}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_python_and_links_in_the_docs_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert links and [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("no_gymnasium.py", r"with 0\.\d+ m to spare, and is now at x = [5-9]"),
        ("train_sb3.py", r"total_timesteps +\| 8192"),
        ("irsim_filter.py", "no filter: collision\nfixed: goal\nadaptive: goal"),
    ],
)
def test_examples(script, expected, tmp_path):
    if "irsim" in script and not importlib.util.find_spec("irsim"):
        pytest.skip("needs the irsim extra")
    assert re.search(expected, python(ROOT / "examples" / script, cwd=tmp_path).stdout)
