"""`Buffer`: the one array that holds a filter's settings, memory and scratch."""

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.control.records import Decision, Header, Memory, new_buffer, unpack
from dacbf_gym.jit.records import Records

_MEMORY_START = Header.size - Memory.size


class Buffer:
    """Attributes:
    flat: what kernels take.
    work: named views of it.
    decision: a view of its `Decision`'s bytes.
    lasting: a view of its memory and queue, which with the tracks are all that an episode changes.
    blank: those two at the start of an episode.
    """

    def __init__(self, header: Records, obstacle_count: int = 64) -> None:
        self._adopt(new_buffer(header, obstacle_count))
        self.blank = self.lasting.copy()

    def _adopt(self, flat: Array) -> None:
        self.flat, self.work, self.decision = flat, unpack(flat), flat[: Decision.size].data
        self.lasting = flat[_MEMORY_START : Header.size + len(self.work.queue)]

    def reserve(self, obstacle_count: int) -> None:
        """Grow, if need be, to hold so many obstacles."""
        if obstacle_count >= len(self.work.rows):
            header, lasting, tracks = self.flat[: Header.size], self.lasting, self.work.tracks
            self._adopt(new_buffer(header.view(Header.dtype), 2 * obstacle_count))
            self.lasting[:], self.work.tracks[: len(tracks)] = lasting, tracks

    def fresh(self) -> Array:
        """Another flat one like this, as it is at the start of an episode."""
        flat, start = np.zeros(len(self.flat)), np.append(self.flat[:_MEMORY_START], self.blank)
        flat[: len(start)] = start
        return flat
