"""Filtering many robots with one `SafetyFilter`, whose own memory takes no part."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.records import Decision, Memory
from dacbf_gym.jit.plain import plain
from dacbf_gym.jit.records import Records
from dacbf_gym.jit.threads import in_parallel

if TYPE_CHECKING:
    from dacbf_gym.filters.safety_filter import SafetyFilter


def filter_batch(
    safety: "SafetyFilter",
    memories: Records,
    pending: Records,
    states: Array,
    controls: Array,
    worlds: Array,
    counts: NDArray[np.int64],
    largest: Array,
    skip: NDArray[np.bool_],
) -> Records:
    """Filter n robots on all cores, with inputs that are known to be valid.

    Args:
        memories, pending: each robot's `Memory` (n,) and `Command`s (n, delay). Both are updated.
        states, controls: shapes (n, 4) and (n, 2).
        worlds: obstacle rows (1 or n, m, width), of which robot i sees the first `counts[i]`.
        largest: the largest radius of each robot's indexed rows, or `UNINDEXED`.
        skip: the robots to leave alone.

    Returns:
        Each robot's `Decision`.
    """
    decisions, compiled = Decision.zeros(len(states)), safety._entries
    safety._make_room(int(counts.max(initial=0)))
    if compiled is None:
        for i in np.flatnonzero(~skip):
            own = memories[i : i + 1].view(np.float64), pending[i].view(np.float64)
            safety._remembered[:] = np.concatenate(own)
            rows = worlds[i if len(worlds) > 1 else 0, : counts[i]]
            safety._in_stages(states[i], tuple(controls[i].tolist()), rows, largest[i])
            own[0][:], own[1][:] = np.split(safety._remembered, [Memory.size])
            decisions[i] = safety._work.decision
        return decisions
    run = plain(compiled.batch) if safety.is_plain(worlds) else compiled.batch
    arrays = memories, pending, decisions, states, controls, worlds, counts, largest, skip

    def share(first: int, last: int) -> None:
        data, buffer = safety._data, safety._buffer
        if first:
            data, buffer = safety.source.new_data(), safety._new_buffer()
        run(data, buffer, *arrays, first, last)

    in_parallel(share, len(states))
    return decisions
