"""The package as a whole: imports, the README and the examples."""

import ast
import graphlib
import importlib.util
import re

import pytest
from support import ROOT, python

from dacbf_gym.moved import MOVED


def test_importing_and_filtering_are_quiet_and_light(tmp_path):
    code = """
import os, random, sys
import gymnasium, numpy
os.environ.pop("KMP_DUPLICATE_LIB_OK", None)  # another test's imports may have set it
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


def imports_of(path):
    """Also from inside functions, and for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (start + alias.name for alias in node.names)


def test_imports_run_one_way():
    """A package imports only those above it in the architecture page's table, by their present paths."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    order = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.MULTILINE)
    modules = {}
    for path in (ROOT / "dacbf_gym").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        ours = [name for name in imports_of(path) if name.startswith("dacbf_gym.")]
        modules[".".join(parts)] = ours
        if not parts[1].startswith("__"):
            for name in ours:
                assert order.index(name.split(".")[1]) <= order.index(parts[1]), (path, name)
                old = ".".join(name.split(".")[1:3])
                assert old == "harness.report" or old not in MOVED, (path, name)
    edges = {
        module: {name if name in modules else name.rpartition(".")[0] for name in names}
        for module, names in modules.items()
    }
    graphlib.TopologicalSorter(edges).prepare()  # raises on a circle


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
