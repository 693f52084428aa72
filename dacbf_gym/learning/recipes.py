"""Settings of training and curation: our defaults, and the paper's."""

from dataclasses import dataclass

from dacbf_gym.adaptation.features import FEATURE_COUNTS
from dacbf_gym.files.errors import InputError, number, one_of, positive, whole


@dataclass(frozen=True)
class Training:
    """How a PENN is trained, with Adam.

    Attributes:
        features: "geometric" or "paper"; see `network_inputs`.
        loss: "nll", the Gaussian negative log-likelihood; "beta-nll", which weights each row's
            by its σ so that the rare failures are fitted and not just given a wide σ; or
            "student-t", which is weighted alike and has heavy tails, so that outliers pull less.
        steps: the optimiser's steps. A curated model gets as many in all as an uncurated one.
        anneal: warm up, then lower the learning rate to zero along a cosine.
        checkpoints: how many evenly spaced sets of weights TracIn gets.
        clip: the greatest length of a member's gradient in one step, if any.
    """

    features: str = "scaled"
    loss: str = "beta-nll"
    steps: int = 4000
    batch_size: int = 128
    learning_rate: float = 1.5e-2
    anneal: bool = True
    checkpoints: int = 10
    members: int = 3
    hidden: tuple[int, ...] = (32, 32, 32, 32)
    clip: float | None = 0.5

    def __post_init__(self) -> None:
        one_of("feature set", self.features, FEATURE_COUNTS)
        one_of("training loss", self.loss, ("nll", "beta-nll", "student-t"))
        positive("learning_rate", self.learning_rate)
        for name in ("steps", "batch_size", "checkpoints", "members"):
            whole(name, getattr(self, name), 1)
        if self.clip is not None:
            positive("clip", self.clip)

    @classmethod
    def paper(cls, rows: int = 1050, epochs: int = 200) -> "Training":
        """The paper's: Adam at 1e-4, batches of 32 and 200 epochs of `rows` rows."""
        steps, hidden = epochs * -(-rows // 32), (40, 80, 120, 40)
        return cls("paper", "nll", steps, 32, 1e-4, anneal=False, hidden=hidden, clip=None)

    @classmethod
    def for_rows(cls, rows: int) -> "Training":
        """The default, with a budget that suits the size of the data."""
        if rows > 10_000:
            return cls(
                steps=min(rows // 2, 40_000), batch_size=256, learning_rate=1e-2, hidden=(48,) * 4
            )
        return cls(
            steps=min(max(2 * rows, 1000), cls.steps), batch_size=min(max(rows // 32, 32), 128)
        )


_RANKING_FIELDS = [
    "sign",
    "loss",
    "target",
    "safety_weight",
    "self_weight",
    "unsafe_share",
    "relative",
    "burn_in",
    "rounds",
]


@dataclass(frozen=True)
class Curation:
    """Which rows go. By default, those that `rounds.judge` finds faulty.

    The paper ranks the rows instead, removes the highest scores, and trains anew:

        score = safety_weight · (∓ τ_safety) + self_weight · τ_self,   each τ standardised

    `ranking` selects that, and so does changing any of the fields from `sign` to `rounds`.

    Attributes:
        sign: "corrected" scores harm, −τ_safety. "printed" scores +τ_safety, as the paper does,
            which removes the rows that help.
        loss: whose gradients are traced: "beta-nll" or "nll" of both labels, or "squared" error of Φ.
        target: the validation rows that influence is measured on: "all", or "unsafe".
        unsafe_share: the top share of Φ that counts as unsafe.
        relative: rescale each row's gradient; see `tracin.influence`.
        burn_in: the share of early checkpoints to skip, at which every hard row looks wrong.
        rounds: with 2, rows are scored again by a model trained without the first round's
            suspects, which gross faults no longer bend.
        rho: the shares that may be removed as harmful; if empty, the share is chosen. Of several,
            the default takes the nearest to what it found, and a ranking the best on validation.
        prune: the shares that may be removed as redundant, mostly rows of small τ_self. The best
            on validation is taken.
    """

    sign: str = "corrected"
    loss: str = "beta-nll"
    target: str = "all"
    safety_weight: float = 0.1
    self_weight: float = 0.9
    unsafe_share: float = 0.25
    relative: bool = True
    burn_in: float = 0.5
    rounds: int = 2
    rho: tuple[float, ...] = ()
    prune: tuple[float, ...] = (0.0,)
    ranking: bool = False

    def __post_init__(self) -> None:
        one_of("sign", self.sign, ("corrected", "printed"))
        one_of("attribution loss", self.loss, ("beta-nll", "nll", "squared"))
        one_of("target set", self.target, ("all", "unsafe"))
        number("unsafe_share", self.unsafe_share, 0.0, 1.0, above=True)
        number("burn_in", self.burn_in, 0.0, 0.99)
        whole("rounds", self.rounds, 1, 5)
        if not sum(
            number(name, getattr(self, name), 0.0) for name in ("safety_weight", "self_weight")
        ):
            raise InputError("at least one of the two weights must be positive")
        for name in ("rho", "prune"):
            shares = getattr(self, name)
            shares = shares if isinstance(shares, list | tuple) else (shares,)
            object.__setattr__(self, name, tuple(sorted(number(name, x, 0.0, 0.9) for x in shares)))
        if not self.prune:
            raise InputError("prune needs at least one share; 0 prunes nothing")
        number("rho + prune", max(self.rho, default=0.0) + max(self.prune), 0.0, 0.95)
        if any(getattr(self, name) != getattr(Curation, name) for name in _RANKING_FIELDS):
            object.__setattr__(self, "ranking", True)

    @classmethod
    def paper(cls) -> "Curation":
        """The recipe as printed."""
        return cls(
            "printed", "nll", "unsafe", 0.7, 0.3, relative=False, burn_in=0.0, rounds=1, rho=(0.1,)
        )
