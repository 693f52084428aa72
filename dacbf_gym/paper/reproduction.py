"""The paper's experiments at the paper's settings, as printed and with our defaults."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.filters import NamedFilter
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.learning.curation import Curator, score_parts, top_share
from dacbf_gym.learning.dataset import generate
from dacbf_gym.learning.evaluation import calibrate, evaluate
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.sweep import Sweep

SHARES = (0.05, 0.1, 0.15, 0.2)
RECIPES = ("printed", "default")
FILTERS = ("fixed-low", "fixed-high", "fixed-best", "uncurated", "da-cbf")
SCENES = ("standard", "extended-16")
PRINTED_GAINS = ("fixed:0.01", "fixed:0.35")
"""The paper's fixed gains taken per second. Taken per step, they are fixed-low and fixed-high."""
PRINTED_QP: dict[str, Any] = {"weights": (1.0, 1.0), "steer_assist": False}


@dataclass(frozen=True)
class Scale:
    """The paper's sizes, by default. It has no rows apart from its test set; we draw more."""

    samples: int = 1500
    epochs: int = 200
    seeds: int = 5
    test_rows: int = 5000
    runs: int = 20
    max_steps: int = 1200


QUICK = Scale(samples=150, epochs=5, seeds=1, test_rows=200, runs=2, max_steps=150)


def learning_trial(recipe: str, seed: int, scale: Scale) -> dict[str, Any]:
    """Tables I and II, the curves and the histogram, for one seed.

    "printed" is the paper throughout, its QP included. "default" keeps the paper's ranges, labels
    and sizes, with our QP, training and score. Influence is traced on the paper's 30% split, and
    errors are measured on further rows that nothing else touches. The paper fixes the share that
    is removed. Ours chooses it, and also trains on most of the 30%: that is the entry "as chosen",
    whose baseline is "its twin".
    """
    printed = recipe == "printed"
    sweep = Sweep("printed" if printed else "paper")
    data = generate(scale.samples + scale.test_rows, seed, sweep)
    (rows, held_out), test = data[: scale.samples].split(seed, 0.7), data[scale.samples :]
    training = Training.paper(len(rows), scale.epochs)
    if not printed:
        ours = Training.for_rows(len(rows))
        training = replace(ours, steps=min(ours.steps, training.steps))
    settings, curator = (
        Curation.paper() if printed else Curation(),
        Curator(rows, sweep.domain, training, seed),
    )
    whole = None if printed else curator.curate(held_out, settings)
    found, score = (
        (whole.influence, whole.score) if whole else curator.attribute(held_out, settings)
    )
    safety, own = score_parts(found, settings)
    masks = {"baseline": top_share(score, 0.0)} | {f"{s:.0%}": top_share(score, s) for s in SHARES}
    masks |= {"influence only": top_share(safety, 0.1), "self-influence only": top_share(own, 0.1)}
    masks["random"] = top_share(np.random.default_rng(seed).random(len(rows)), 0.1)
    if printed:
        corrected = np.add(*score_parts(found, replace(settings, sign="corrected")))
        masks["sign corrected"] = top_share(corrected, 0.1)
    models = {name: curator.without(mask) for name, mask in masks.items()}
    final = {name: checkpoints[-1].predictor for name, checkpoints in models.items()}
    if whole:
        masks |= {"its twin": masks["baseline"], "as chosen": whole.removed}
        final |= {"its twin": whole.uncurated, "as chosen": whole.curated}
    pair = {"uncurated": final["baseline"], "da-cbf": final["10%"]}
    return {
        "success": data[: scale.samples].outcomes[:, 3].mean(),
        "positive_influence": (found.safety > 0.0).mean(),
        "scores": {
            name: asdict(evaluate(model, test)) | {"rows": int((~masks[name]).sum())}
            for name, model in final.items()
        },
        "curves": {
            name: [(c.step, c.loss, evaluate(c.predictor, test).rmse) for c in models[name]]
            for name in ("baseline", *(f"{s:.0%}" for s in SHARES))
        },
        "influence": found.safety,
        "removed": masks["10%"],
        # The JRD threshold is not published, so it is set on the held-out rows. σ is left as it is.
        "predictors": {
            name: replace(calibrate(model, held_out), std_scale=1.0) for name, model in pair.items()
        },
    }


def _single_obstacle_scenes(count: int) -> dict[str, Layout | str]:
    situations = Sweep("paper").situations(np.random.default_rng(0), count)
    return {
        f"single {i}": Layout([(1.0 + distance, 2.0, radius)], (1.0, 2.0, theta, v), (8.0, 2.0))
        for i, (distance, v, theta, _, _, radius) in enumerate(situations)
    }


def closed_loop(
    predictors: dict[str, Predictor] | None, scale: Scale, filters: tuple[str, ...]
) -> list[dict[str, Any]]:
    """`goal` with the shield off, driving on through contacts so that they can be counted.

    With `predictors`, the filter is the paper's as printed; without, it is the shipped one.
    """
    options = PRINTED_QP | {"selector": Selector.named("paper")} if predictors else {}
    suite = Suite(
        filters=filters,
        shield=(False,),
        episodes=1,
        max_steps=scale.max_steps,
        env={"terminate_on_collision": False},
        filter=options,
    )
    job = Job(suite, {name: name for name in SCENES} | _single_obstacle_scenes(scale.runs))
    job.filters |= {
        name: NamedFilter(name, predictor=model) for name, model in (predictors or {}).items()
    }
    runs = []
    for cell in job.cells:
        episode = Episode(job, cell)
        for _ in episode.run(0):
            pass
        run = {"layout": cell.layout, "filter": cell.filter, "arrived": episode.outcome == "goal"}
        runs.append(run | episode.measure() | {"trace": episode.trace()})
    return runs
