"""How a certificate's numbers are labelled."""

from dataclasses import dataclass

PROVED, STATISTICAL, ESTIMATED = "proved", "statistical", "estimated"


@dataclass(frozen=True)
class Finding:
    """One number.

    Attributes:
        status: proved (by inequalities alone), statistical (with `confidence`), or estimated
            (from samples, with no guarantee).
        value: None where it is undefined.
        vacuous: the bound is true but says nothing.
    """

    section: str
    name: str
    value: float | None
    status: str
    meaning: str
    confidence: float | None = None
    vacuous: bool = False


@dataclass(frozen=True)
class Requirement:
    """A condition of the verdict: `left` must be below `right`. `miss` says by how much it is not."""

    name: str
    inequality: str
    left: float | None
    right: float | None
    holds: bool
    miss: float | None

    @classmethod
    def below(cls, name: str, inequality: str, left: float, right: float) -> "Requirement":
        holds = bool(left < right)
        return cls(name, inequality, left, right, holds, 0.0 if holds else left - right)


@dataclass(frozen=True)
class Verdict:
    """Whether every requirement holds, with the error bound `epsilon` of kind `status`."""

    status: str
    epsilon: float
    requirements: tuple[Requirement, ...]

    @property
    def certified(self) -> bool:
        return all(requirement.holds for requirement in self.requirements)

    @property
    def word(self) -> str:
        return "certified" if self.certified else "not certified"
