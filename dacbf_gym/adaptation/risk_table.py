"""An assessor's answers on a grid, and their interpolation: the fast path of shared gains.

The cache and `cell` serve the table of gains too.
"""

import io
import math
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dacbf_gym.adaptation.predictor import Assessor
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.jit.cache import table_store
from dacbf_gym.jit.kernel import kernel
from dacbf_gym.jit.records import Record

SHAPE = (21, 9, 11, 4)
"""Nodes along √gap, v, √bearing and ln(sum of radii): dense where answers change fast."""
MAX_BEARING = math.pi / 2
_CACHE_VERSION = 4  # raise it whenever the nodes or the meaning of a channel change
_KEPT_IN_MEMORY = 16
_tables: dict[str, Floats32] = {}


class Span(Record):
    """A predictor's domain, as kernels see it."""

    max_gap: float  # m
    max_speed: float  # m/s
    fitted_radius: float  # the robot's, m
    min_obstacle: float  # radius, m
    max_obstacle: float


class Query(NamedTuple):
    """A situation, less the gains."""

    gap: float  # m
    v: float  # m/s
    bearing: float  # rad
    radius: float  # the obstacle's, m


def span_of(assessor: Assessor) -> tuple[float, ...]:
    domain = assessor.domain
    return domain.max_gap, domain.robot.v_max, domain.robot.radius, *domain.radius


def _build(assessor: Assessor, candidates: Array) -> Floats32:
    max_gap, max_speed, body, smallest, largest = span_of(assessor)
    axes = (
        max_gap * np.linspace(0.0, 1.0, SHAPE[0]) ** 2,
        np.linspace(0.0, max_speed, SHAPE[1]),
        MAX_BEARING * np.linspace(0.0, 1.0, SHAPE[2]) ** 2,
        np.geomspace(smallest + body, largest + body, SHAPE[3]) - body,
    )
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 4)
    return assessor.assess_candidates(nodes, candidates).reshape(len(nodes), -1).astype(np.float32)


def _on_one_thread(build: Callable[[], Floats32]) -> Floats32:
    """BLAS's threads wait for each other at each of the network's many small products. Where
    other programs keep the cores busy, that makes a build thirty times as slow."""
    was_set = "KMP_DUPLICATE_LIB_OK" in os.environ
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:  # a robot may have only what a filter needs
        return build()
    if not was_set:  # that import sets it, and the user's environment is not ours to change
        os.environ.pop("KMP_DUPLICATE_LIB_OK", None)
    with threadpool_limits(1, user_api="blas"):
        return build()


def cached_table(identity: object, build: Callable[[], Floats32]) -> Floats32:
    """Built once per `identity` and source, then kept in the user's cache folder if it can be."""
    key = repr((identity, _CACHE_VERSION))
    table = _tables.get(key)
    if table is None:
        # Kernels do not check their indices: the store's checksum keeps a damaged table from them.
        if stored := table_store().read(key):
            table = np.load(io.BytesIO(stored))
        else:
            table, file = _on_one_thread(build), io.BytesIO()
            np.save(file, table)
            table_store().write(key, file.getvalue())
        if len(_tables) >= _KEPT_IN_MEMORY:
            _tables.pop(next(iter(_tables)), None)
        _tables[key] = table
    return table


def table_for(assessor: Assessor, candidates: Array) -> Floats32:
    """Shape (nodes, 4 · k)."""
    identity = assessor.fingerprint, candidates.tolist(), SHAPE
    return cached_table(identity, lambda: _build(assessor, candidates))


@kernel
def cell(share: float, nodes: int) -> tuple[int, float]:
    """The node below `share` of an axis, and how far on towards the next one it lies."""
    position = share * (nodes - 1)
    index = min(max(int(position), 0), nodes - 2)
    return index, position - index


@kernel
def interpolate(table: Floats32, span: Span, query: Query, out: Floats32) -> None:
    """Multilinear interpolation at a clamped query, into `out`: each channel for all candidates."""
    smallest = span.min_obstacle + span.fitted_radius
    width = max(math.log((span.max_obstacle + span.fitted_radius) / smallest), 1e-9)
    i, fi = cell(math.sqrt(query.gap / span.max_gap), SHAPE[0])
    j, fj = cell(query.v / span.max_speed, SHAPE[1])
    k, fk = cell(math.sqrt(query.bearing / MAX_BEARING), SHAPE[2])
    m, fm = cell(math.log((query.radius + span.fitted_radius) / smallest) / width, SHAPE[3])
    for n in range(len(out)):  # outermost, so that all sixteen rows are fetched at once
        total = np.float32(0.0)
        for corner in range(8):
            di, dj, dk = corner >> 2, corner >> 1 & 1, corner & 1
            weight = (fi if di else 1.0 - fi) * (fj if dj else 1.0 - fj) * (fk if dk else 1.0 - fk)
            node = np.uint64((((i + di) * SHAPE[1] + j + dj) * SHAPE[2] + k + dk) * SHAPE[3] + m)
            below, above = np.float32(weight * (1.0 - fm)), np.float32(weight * fm)
            total += below * table[node, n] + above * table[node + np.uint64(1), n]
        out[n] = total
