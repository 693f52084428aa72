"""The `dacbf` command: argument parsing and printing only."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import dacbf_gym
from dacbf_gym.cli import (
    bench,
    certify,
    layout,
    learning,
    play,
    reproduce,
    ros,
    search,
    train_rl,
    warm_up,
)
from dacbf_gym.cli.common import errors
from dacbf_gym.cli.platforms import matches, tolerate_code_pages
from dacbf_gym.files.errors import InputError, MissingExtraError
from dacbf_gym.harness.workers import WorkerError

_MANY_VALUED = ("--layout", "--policy", "--filter", "--robot", "--name")
_FILE_LISTS = ("--layout", "--policy")

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    bench.bench,
    play.play,
    learning.fit,
    learning.generate,
    learning.curate,
    search.search,
    train_rl.train_rl,
    certify.certify,
    reproduce.reproduce,
    layout.layout,
    warm_up.warm_up,
):
    app.command()(_command)
app.command(context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})(
    ros.ros
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dacbf-gym {dacbf_gym.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """An adaptive control-barrier safety filter for mobile robots."""


def expand_patterns(arguments: Sequence[str]) -> list[str]:
    """Expand `*.world` and the like. Windows' shells leave that to us for every argument.
    Elsewhere it is done for lists of files only, so that a quoted pattern works there too."""
    result, option = list(arguments[:1]), ""
    for argument in arguments[1:]:
        value = argument
        if argument.startswith("--"):
            option, equals, value = argument.partition("=")
            if not (equals and option in _FILE_LISTS):
                result.append(argument)
                continue
            result.append(option)
        result += matches(value) if option in _FILE_LISTS or sys.platform == "win32" else [value]
    return result


def spread_values(arguments: Sequence[str]) -> list[str]:
    """Turn `--layout a b` into `--layout a --layout b`, so that shell patterns work."""
    if not arguments or arguments[0] not in ("bench", "play"):
        return list(arguments)
    result: list[str] = []
    option = ""
    for argument in arguments:
        if argument.startswith("--"):
            option = argument.partition("=")[0]
        elif option in _MANY_VALUED and result[-1] != option:
            result.append(option)
        result.append(argument)
    return result


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    errors.print(f"warning: {message}", style="yellow", soft_wrap=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one line and status 2, not in a traceback."""
    tolerate_code_pages()
    arguments = expand_patterns(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(spread_values(arguments), prog_name="dacbf")
    except (InputError, MissingExtraError, WorkerError, OSError) as error:
        errors.print(f"error: {error}", style="red", soft_wrap=True)
        sys.exit(2)
