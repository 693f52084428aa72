"""What the study scripts share. Each writes `results/NAME.md`, and keeps its work in runs/."""

import argparse
import contextlib
import json
import sys
from pathlib import Path

from dacbf_gym.files.storage import write_file, write_json
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.harness.store import provenance
from dacbf_gym.harness.workers import Workers

RESULTS = Path(__file__).parent / "results"


def study_parser(doc: str, *folders: str, **defaults: int) -> argparse.ArgumentParser:
    """For `folders`, `--workers`, `--work`, `--results` and an integer for each of `defaults`."""
    parser = argparse.ArgumentParser(description=doc)
    for name in folders:
        parser.add_argument(name, type=Path, help="a folder")
    parser.add_argument("--workers", type=int, help="processes; default: one per core")
    parser.add_argument(
        "--work",
        type=Path,
        default=Path("runs/studies"),
        help="finished parts are reused from here",
    )
    parser.add_argument("--results", type=Path, default=RESULTS)
    for name, default in defaults.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=int, default=default, help=f"default: {default}"
        )
    return parser


def arguments(doc: str, *folders: str, **defaults: int) -> argparse.Namespace:
    """The command line, as `study_parser` reads it."""
    return study_parser(doc, *folders, **defaults).parse_args()


def cached_map(function, tasks: list[tuple], options: argparse.Namespace) -> list:
    """`function(*task)` for each task, on all workers, kept as JSON in the work folder."""

    def path(task: tuple) -> Path:
        return options.work / f"{function.__name__}-{'-'.join(map(str, task))}.json"

    todo = [task for task in tasks if not path(task).exists()]
    with contextlib.closing(Workers(options.workers).run(function, todo)) as results:
        for task, result in results:
            write_json(path(task), result)
            print(f"finished {path(task).stem}", file=sys.stderr)
    return [json.loads(path(task).read_text()) for task in tasks]


def publish(options: argparse.Namespace, name: str, title: str, *parts: str | TextTable) -> None:
    """Write and print a results page."""
    about = provenance()
    versions = ", ".join(f"{package} {version}" for package, version in about["versions"].items())
    head = (
        f"# {title}\n\nWritten by `python benchmarks/{name}.py`. {about['machine']}; {versions}.\n"
    )
    text = "\n".join(
        [head, *(p.markdown() if isinstance(p, TextTable) else p + "\n" for p in parts)]
    )
    write_file(options.results / f"{name}.md", text)
    print(text)
