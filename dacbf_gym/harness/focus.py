"""The question that a run's verdict answers. It follows from the suite, never from the results."""

from dataclasses import dataclass
from typing import Any

from dacbf_gym.files.errors import InputError
from dacbf_gym.harness.job import Job

_AIMLESS = ("random", "ram")


@dataclass(frozen=True)
class Focus:
    """How does `subject` fare against the other filters, above all `reference`?

    Attributes:
        subject: the suite's; by default `da-cbf` if it has that, or else its last filter.
        reference: the suite's; by default `fixed-best` if it has that, or else its first other
            filter, if any.
        policy: the one under which goals and times are judged; `goal` if the suite has it.
        shield: the setting in which they are; on, if both filters ran with it.
        pooled: whether the suite has several layouts, which the verdict takes together.
    """

    subject: str
    reference: str | None
    policy: str
    shield: bool
    pooled: bool

    @classmethod
    def of(cls, job: Job) -> "Focus":
        suite = job.suite
        shields: dict[str, set[bool]] = {name: set() for name in job.filters}
        for cell in job.cells:
            shields[cell.filter].add(cell.shield)
        subject = suite.subject or min(
            reversed(suite.filters),
            key=lambda name: (
                name == suite.reference,
                name != "da-cbf",
                not name.startswith("da-cbf:"),
                name == "none",
                name == "fixed-best",
            ),
        )
        reference = suite.reference or min(
            (
                name
                for name in suite.filters
                if name != subject and shields[name] & shields[subject]
            ),
            key=lambda name: (name != "fixed-best", name == "none"),
            default=None,
        )
        if reference == subject:
            raise InputError(
                f"the reference {reference!r} needs another filter to be compared with"
            )
        if reference and not shields[subject] & shields[reference]:
            bare = subject if False in shields[subject] else reference
            raise InputError(
                f"{subject!r} and {reference!r} cannot be compared, as {bare!r} has no shield and "
                "the other runs only with one; run without the shield too"
            )
        policy = min(suite.policies, key=lambda name: (name != "goal", name in _AIMLESS))
        shield = max(shields[subject] & shields[reference or subject])
        return cls(subject, reference, policy, shield, len(job.layouts) > 1)

    def covers(self, comparison: dict[str, Any]) -> bool:
        """Whether the verdict rests on this comparison."""
        setting = comparison["policy"], comparison["shield"], comparison["pooled"]
        pair = comparison["first"], comparison["second"]
        return setting == (self.policy, self.shield, self.pooled) and self.subject in pair
