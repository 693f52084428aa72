"""`Dataset`, and its CSV form. docs/formats.md describes the columns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.features import INPUT_COLUMNS
from dacbf_gym.adaptation.scales import ROBOT_COLUMNS, RobotRange
from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.errors import InputError, whole
from dacbf_gym.files.storage import PathLike, check_version, naming
from dacbf_gym.files.table import Table, read_table, write_csv
from dacbf_gym.files.text import MEGABYTE, read_text
from dacbf_gym.learning.rollouts import OUTCOMES, label
from dacbf_gym.learning.sweep import CHUNK, SCENES, Sweep

FORMAT_VERSION = 2
MAX_ROWS = 2_000_000
LABEL_COLUMNS = OUTCOMES[:2]
KIM_OBSTACLE_RADIUS = 0.2
_ORIGIN_COLUMNS = (*ROBOT_COLUMNS, "scene", "format_version")
_REQUIRED = (*INPUT_COLUMNS[:5], *LABEL_COLUMNS)
_SPELLINGS = {
    "obstacle_radius": ("radius", "r"),
    "gamma0": ("γ0",),
    "gamma1": ("γ1",),
    "gamma2": ("γ2",),
}
SOURCE_COLUMNS = ("source", "run", "campaign", "session", "batch", "log", "file", "robot")
"""Text columns that say where a row came from."""


@dataclass(frozen=True)
class Dataset:
    """Labelled situations.

    Attributes:
        situations: shape (n, 6), with columns `INPUT_COLUMNS`. If the sweep is of a range of
            robots, each row's `ROBOT_COLUMNS` follow.
        outcomes: shape (n, 2 or 4): Φ, T_d and, from our sweep, collision and success.
        sweep: what made the rows, if known.
        lines: each row's line in its file, if it came from one.
        kim_units: the file is from Kim et al.'s generator and was not converted.
        sources: each row's text in those of the `SOURCE_COLUMNS` that its file has.
    """

    situations: Array
    outcomes: Array
    sweep: Sweep | None = None
    lines: NDArray[np.int64] | None = None
    kim_units: bool = False
    sources: dict[str, NDArray[np.object_]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.situations)

    def __getitem__(self, rows: Any) -> "Dataset":
        return replace(
            self,
            situations=self.situations[rows],
            outcomes=self.outcomes[rows],
            lines=None if self.lines is None else self.lines[rows],
            sources={name: column[rows] for name, column in self.sources.items()},
        )

    def joined(self, other: "Dataset") -> "Dataset":
        """These rows and then the other's, with their labels alone."""
        situations = np.vstack([self.situations, other.situations])
        labels = np.vstack([self.labels, other.labels])
        return Dataset(situations, labels, self.sweep, kim_units=self.kim_units)

    @property
    def labels(self) -> Array:
        """Φ and T_d, shape (n, 2)."""
        return self.outcomes[:, :2]

    def unsafe(self, share: float = 0.25) -> NDArray[np.bool_]:
        """The rows in the top `share` of Φ, ties included."""
        return self.labels[:, 0] >= np.quantile(self.labels[:, 0], 1.0 - share)

    def split(self, seed: int, *shares: float) -> list["Dataset"]:
        """Random parts of the given shares, and then the rest."""
        order = np.random.default_rng([seed, 1]).permutation(len(self))
        cuts = np.round(np.cumsum(shares) * len(self)).astype(int)
        return [self[rows] for rows in np.split(order, cuts)]


def generate(
    samples: int,
    seed: int = 0,
    sweep: Sweep | None = None,
    run: Callable[[Callable[..., Array], list[Any]], Iterable[tuple[Any, Array]]] | None = None,
) -> Dataset:
    """Simulate `samples` rows.

    `run(function, tasks)` may spread the work; it yields each task with its result, in any order.
    """
    sweep, samples = sweep or Sweep(), whole("samples", samples, 1, MAX_ROWS)
    tasks = [(seed, index, samples) for index in range(math.ceil(samples / CHUNK))]
    done = dict(run(sweep.chunk, tasks)) if run else {task: sweep.chunk(*task) for task in tasks}
    rows = np.vstack([done[task] for task in tasks])
    situations, outcomes = np.split(rows, [-len(OUTCOMES)], axis=1)
    return Dataset(situations, outcomes, sweep)


def true_outcomes(situations: Array, sweep: Sweep | None) -> Array:
    """What the simulator gives for these situations."""
    sweep = sweep or Sweep()
    return label(situations, sweep.robot, sweep.dt, sweep.scene)


def save_dataset(data: Dataset, path: PathLike) -> None:
    """Write a CSV from which `load_dataset` restores the rows exactly."""
    header = [*INPUT_COLUMNS, *OUTCOMES[: data.outcomes.shape[1]]]
    inputs, robots = np.split(data.situations, [len(INPUT_COLUMNS)], axis=1)
    origin: list[float] = [FORMAT_VERSION]
    if data.sweep is not None:
        shared = () if data.sweep.robots else (*astuple(data.sweep.robot)[:4], data.sweep.dt)
        origin[:0] = *shared, SCENES.index(data.sweep.scene)
    rows = np.hstack([inputs, data.outcomes, robots])
    header += _ORIGIN_COLUMNS[-len(origin) - robots.shape[1] :]
    write_csv(path, header, (row.tolist() + origin for row in rows))


def _origin(table: Table) -> Sweep | None:
    columns = table.columns
    if "format_version" in columns:
        check_version("dataset", float(columns["format_version"].max()), FORMAT_VERSION)
    if not all(name in columns for name in _ORIGIN_COLUMNS):
        return None
    scene = SCENES[whole("scene", columns["scene"][0], 0, len(SCENES) - 1)]
    for name in ("scene",) if scene == "default" else (*ROBOT_COLUMNS, "scene"):
        if (differs := columns[name] != columns[name][0]).any():
            line = table.lines[differs.argmax()]
            raise InputError(
                f"line {line}, column {name}: this sweep cannot be mixed with other robots or sweeps"
            )
    robots = np.column_stack([columns[name] for name in ROBOT_COLUMNS])
    if (robots == robots[0]).all():
        *limits, dt = robots[0].tolist()
        return Sweep(scene, Robot(*limits), dt)
    if (wrong := (robots <= 0.0).any(axis=1)).any():
        raise InputError(
            f"line {table.lines[wrong.argmax()]}: the robot's limits and dt must be positive"
        )
    return Sweep(scene, robots=RobotRange.around(robots))


def _read(text: str, gains: tuple[str, str]) -> tuple[Table, dict[str, NDArray[np.object_]]]:
    """The numbers and the sources of a file whose two gains have these names."""
    ours = dict(zip(gains, ("gamma0", "gamma1"), strict=True))
    theirs = {name: spelled for spelled, name in ours.items()}
    flags = (*OUTCOMES[2:], "no_collision")
    names, required = (
        [theirs.get(name, name) for name in group]
        for group in ((*INPUT_COLUMNS, *LABEL_COLUMNS, *flags, *_ORIGIN_COLUMNS), _REQUIRED)
    )
    cells: dict[str, list[str]] = {name: [] for name in SOURCE_COLUMNS}
    columns = {name: _SPELLINGS.get(name, ()) for name in names}
    keep = {name: column.append for name, column in cells.items()}
    table = read_table(text, columns, required, MAX_ROWS, flags, keep)
    # Of two columns with one name, whose cells alternate, the first counts.
    sources = {
        name: np.array([c.strip() for c in column[:: len(column) // len(table.lines)]], object)
        for name, column in cells.items()
        if column
    }
    return Table({ours.get(k, k): v for k, v in table.columns.items()}, table.lines), sources


def _read_either_header(text: str) -> tuple[Table, dict[str, NDArray[np.object_]]]:
    """Kim et al.'s generator once counted the gains from one."""
    problems = []
    for gains in (("gamma0", "gamma1"), ("gamma1", "gamma2")):
        try:
            return _read(text, gains)
        except InputError as error:
            if not str(error).startswith("no column named"):
                raise
            problems.append(error)
    raise min(problems, key=lambda error: str(error).partition(";")[0].count(","))


def load_dataset(path: PathLike, convert_kim: bool = False) -> Dataset:
    """Read a dataset's CSV. Without an `obstacle_radius` column, the radius is the paper's 0.2 m.

    Args:
        convert_kim: convert from the units of Kim et al.'s generator, whose distance is surface to
            surface and whose γ is per step. Without it, their numbers are kept as they are.
    """
    with naming(path):
        table, sources = _read_either_header(read_text(path, 512 * MEGABYTE))
        values = {"obstacle_radius": np.full(len(table.lines), KIM_OBSTACLE_RADIUS)} | table.columns
        for name, column in values.items():
            checks = [(np.abs(column) > 1e9, "is too large")]
            if name in ("gamma0", "gamma1", "obstacle_radius"):
                checks.append((column <= 0.0, "must be positive"))
            if name in ("distance", "velocity"):
                checks.append((column < 0.0, "must not be negative"))
            for wrong, cause in checks:
                if wrong.any():
                    row = wrong.argmax()
                    raise InputError(
                        f"line {table.lines[row]}, column {name}: {column[row]} {cause}"
                    )
        sweep = _origin(table)
        inputs = (*INPUT_COLUMNS, *(ROBOT_COLUMNS if sweep and sweep.robots else ()))
        situations = np.column_stack([values[name] for name in inputs])
        if convert_kim:
            if sweep is not None:
                raise InputError("this file is from `dacbf generate` and needs no conversion")
            situations[:, 0] += situations[:, 5] + Robot().radius
            situations[:, 3:5] /= DEFAULT_DT
        known = OUTCOMES if all(name in values for name in OUTCOMES) else LABEL_COLUMNS
        outcomes = np.column_stack([values[name] for name in known])
        kim_units = "no_collision" in values and not convert_kim
        return Dataset(situations, outcomes, sweep, table.lines, kim_units, sources)
