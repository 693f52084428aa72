"""Settings of training and curation: our defaults, and the paper's."""

from dataclasses import dataclass

from dacbf_gym.adaptation.features import FEATURE_COUNTS
from dacbf_gym.files.errors import InputError, number, one_of, positive, whole


@dataclass(frozen=True)
class Training:
    """How a PENN is trained, with Adam.

    Attributes:
        features: "geometric" or "paper"; see `network_inputs`.
        loss: "nll", the Gaussian negative log-likelihood, or "beta-nll", which weights each row's
            by its σ so that the rare failures are fitted and not just given a wide σ.
        steps: the optimiser's steps. A curated model gets as many as an uncurated one.
        anneal: warm up, then lower the learning rate to zero along a cosine.
        checkpoints: how many evenly spaced sets of weights TracIn gets.
    """

    features: str = "scaled"
    loss: str = "beta-nll"
    steps: int = 2500
    batch_size: int = 256
    learning_rate: float = 1.5e-2
    anneal: bool = True
    checkpoints: int = 10
    members: int = 3
    hidden: tuple[int, ...] = (40, 80, 120, 40)

    def __post_init__(self) -> None:
        one_of("feature set", self.features, FEATURE_COUNTS)
        one_of("training loss", self.loss, ("nll", "beta-nll"))
        positive("learning_rate", self.learning_rate)
        for name in ("steps", "batch_size", "checkpoints", "members"):
            whole(name, getattr(self, name), 1)

    @classmethod
    def paper(cls, rows: int = 1050, epochs: int = 200) -> "Training":
        """The paper's: Adam at 1e-4, batches of 32 and 200 epochs of `rows` rows."""
        return cls("paper", "nll", epochs * -(-rows // 32), 32, 1e-4, anneal=False)

    @classmethod
    def for_rows(cls, rows: int) -> "Training":
        """The default, with a budget that suits the size of the data."""
        batch_size = 256 if rows > 10_000 else 128 if rows > 2000 else 64
        return cls(steps=min(max(rows // 4, 1000), cls.steps), batch_size=batch_size)


@dataclass(frozen=True)
class Curation:
    """How rows are scored and which go. The highest scores are removed as harmful.

        score = safety_weight · (∓ τ_safety) + self_weight · τ_self,   each τ standardised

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
        rho: the shares to remove as harmful. Of several, the best on validation is kept.
        prune: likewise, the shares to remove as redundant: mostly rows of small τ_self.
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
    rho: tuple[float, ...] = (0.0, 0.02, 0.05, 0.1, 0.15)
    prune: tuple[float, ...] = (0.0,)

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
            shares = shares if isinstance(shares, list | tuple) and shares else (shares,)
            object.__setattr__(self, name, tuple(sorted(number(name, x, 0.0, 0.9) for x in shares)))
        number("rho + prune", max(self.rho) + max(self.prune), 0.0, 0.95)

    @classmethod
    def paper(cls) -> "Curation":
        """The recipe as printed."""
        return cls(
            "printed", "nll", "unsafe", 0.7, 0.3, relative=False, burn_in=0.0, rounds=1, rho=(0.1,)
        )
