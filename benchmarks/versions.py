"""Running a study's functions with the package of a release, in a process of their own."""

import contextlib
import io
import os
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import dacbf_gym

RELEASE = "4d8aeb7"
ROOT = Path(__file__).resolve().parent.parent


def serve(functions: dict) -> None:
    """Call the functions that standard input names, with whichever dacbf_gym is on the path."""
    assert Path(dacbf_gym.__file__).parent.parent == Path(os.environ["PYTHONPATH"])
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(functions[name](*arguments), answers)
        answers.flush()


@contextlib.contextmanager
def version(tree: Path):
    """Gives `ask(function, *arguments)`, which calls that with the package in `tree`. The
    running script must `serve` when that is its argument."""
    command, env = [sys.executable, sys.argv[0], "serve"], os.environ | {"PYTHONPATH": str(tree)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env) as child:

        def ask(function, *arguments):
            pickle.dump((function.__name__, arguments), child.stdin)
            child.stdin.flush()
            if not child.stdout.peek(1):
                sys.exit(f"{function.__name__} failed in {tree}")
            return pickle.load(child.stdout)

        yield ask


def unpacked_release(work: Path, commit: str = RELEASE) -> Path:
    tree = (work / f"release-{commit}").resolve()
    if not tree.exists():
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(partial := tree.with_suffix(".partial"), filter="data")
        partial.rename(tree)
    return tree
