"""Whether a stored run's episodes still come out as they did, and if not, why."""

import math
from typing import Any

from dacbf_gym.harness.job import Job

COMPARED = ("outcome", "time", "path_length", "min_clearance")


def same_episode(stored: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether two rows agree but for rounding, which differs between processors."""
    return all(
        math.isclose(old, now, rel_tol=1e-6, abs_tol=1e-6)
        if isinstance(old, float) and isinstance(now, float)
        else old == now or (old is None and now == math.inf)  # JSON stores infinity as null
        for old, now in ((stored.get(key), new.get(key)) for key in COMPARED)
    )


def difference(stored: dict[str, Any], new: dict[str, Any]) -> str:
    """Words for two rows that do not agree."""

    def told(row: dict[str, Any]) -> str:
        if row["outcome"] == "error":
            return f"an error ({row['error']})"
        return f"{row['outcome']} after {row['time']:g} s and {row['path_length']:.6g} m"

    return f"episode {stored['episode']} was recorded as {told(stored)}, and now gives {told(new)}"


def changed_inputs(record: dict[str, Any], job: Job) -> dict[str, str]:
    """Each filter or policy whose predictor or model is not the run's, with words that say so."""
    now, causes = job.identity()["inputs"], {}
    for name, digest in record["identity"]["inputs"].items():
        if now.get(name) != digest:
            if name in job.models:
                thing = "the shipped policy" if name == "rl" else "the model"
            else:
                thing = (
                    "the predictor"
                    if job.suite.predictor or ":" in name
                    else "the shipped predictor"
                )
            causes[name] = f"{thing} of {name!r} is not the one that the run used"
    return causes


def changed_software(record: dict[str, Any], now: dict[str, str]) -> str | None:
    """Words for what has been updated since the run, if anything has."""
    made, then = record["provenance"], record["software"]
    about = f"version {made['versions']['dacbf-gym']}, on {made['date']}"
    if then is None:
        return f"the run was made by an earlier release of dacbf-gym ({about})"
    if then["dacbf-gym"] != now["dacbf-gym"]:
        codes = f"code {then['dacbf-gym']} then, {now['dacbf-gym']} now"
        return f"the run was made by another release of dacbf-gym ({about}; {codes})"
    updated = [
        f"{name} {old} (now {now.get(name)})" for name, old in then.items() if old != now.get(name)
    ]
    return f"the run was made with {', '.join(updated)}" if updated else None
