"""`dacbf search`: a new schedule for predictors that are trained already."""

from pathlib import Path
from typing import Annotated

import typer

from dacbf_gym.adaptation.predictor import load_predictor
from dacbf_gym.cli import common
from dacbf_gym.files.errors import InputError
from dacbf_gym.harness.store import claim_folder

_NAMES = ("curated.safetensors", "uncurated.safetensors")


def search(
    out: Annotated[Path, typer.Option(help="The folder for the two predictors.")],
    folder: Annotated[
        Path | None, typer.Argument(help="A folder from `dacbf fit`. Default: the shipped pair.")
    ] = None,
    generations: Annotated[int | None, typer.Option(min=1, help="Of the search.")] = None,
    seed: common.Seed = 0,
    overwrite: common.Overwrite = False,
) -> None:
    """Search for the schedule again, as `fit` does at its end. The networks stay as they are."""
    from dacbf_gym.learning.search import Search, searched_pair

    curated, uncurated = (load_predictor(folder / n if folder else Path(n).stem) for n in _NAMES)
    if not curated.domain.schedule:
        raise InputError(f"the predictors in {folder} have no schedule; run `dacbf fit` anew")
    claim_folder(out, _NAMES, overwrite)
    plan = Search(generations or Search.generations)
    with common.progress("generations of the schedule", plan.total(curated.domain)) as update:
        found = searched_pair(curated, uncurated, plan, seed, update)
    for name, predictor in zip(_NAMES, found, strict=True):
        predictor.save(out / name)
    common.say(f"Wrote {out}. Use it as predictor={str(out)!r}.")
