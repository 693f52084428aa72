"""`Adaptation`: one pair of gains for all obstacles, picked by a predictor and a selector."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dacbf_gym.adaptation import selection
from dacbf_gym.adaptation.predictor import Assessor, Channels
from dacbf_gym.adaptation.selection import Ballot, Rule, open_ballot
from dacbf_gym.adaptation.selector import Assessment, Selector, aggressiveness
from dacbf_gym.adaptation.sources import Choose, GainSource, picker, remembered_gains
from dacbf_gym.adaptation.table import span_of, table_for
from dacbf_gym.arrays import Array, Floats32
from dacbf_gym.control.moment import foresee
from dacbf_gym.control.records import unpack
from dacbf_gym.files.errors import finite_array, positive
from dacbf_gym.geometry.index import UNINDEXED
from dacbf_gym.jit.kernel import entry

Data = tuple[Array, Floats32, Floats32]


@entry
def _consult(
    data: Data, buffer: Array, state: Array, discs: Array, largest: float, queries: Array
) -> tuple[int, float]:
    """Total the table's assessments or, with no table, write the queries for the network.

    Returns the count of those, and the least admissible gain.
    """
    plan, notes, table = data
    ballot, work = open_ballot(plan, notes), unpack(buffer)
    now, place = foresee(work, state), -1
    count, needed = selection.survey(ballot.rule, work, now, discs, largest)
    selection.look_up(ballot, table, work.near[: count if len(table) else 0], now)
    for n in range(0 if len(table) else len(queries)):
        place = selection.next_most_urgent(work.near[:count], now, place)
        if place < 0:
            return n, needed
        query = selection.query_for(ballot.rule.span, work.near[place], now)
        queries[n, 0], queries[n, 1], queries[n, 2], queries[n, 3] = query
    return 0 if len(table) else len(queries), needed


@entry
def _add_obstacle(data: Data) -> None:
    selection.add_obstacle(open_ballot(data[0], data[1]))


@entry
def _decide(data: Data, buffer: Array, needed: float) -> None:
    selection.decide(open_ballot(data[0], data[1]), needed, unpack(buffer).memory)


class Adaptation(GainSource):
    """The paper's kind of choice: the most urgent obstacles are judged, and all share its gains."""

    light = False

    def __init__(
        self,
        predictor: Assessor,
        selector: Selector | Callable[[Assessment], tuple[float, float]],
        dt: float,
        tabulate: bool,
    ) -> None:
        self.predictor, self.tabulate = predictor, tabulate
        self.custom = selector if callable(selector) else None
        self.selector = chosen = selector if isinstance(selector, Selector) else Selector()
        self.compiled = tabulate and self.custom is None
        self.pairs = chosen.candidates(predictor.domain)
        max_jrd, max_cvar = chosen.thresholds(predictor.domain)
        rule = Rule.flat(
            span=span_of(predictor),
            hard=chosen.rule == "hard",
            kappa=chosen.kappa,
            delay_weight=chosen.delay_weight,
            harmonic=chosen.average == "harmonic",
            gate=chosen.gate,
            max_jrd=max_jrd,
            max_cvar=max_cvar,
            step_down=chosen.fallback == "step-down",
            rise=-math.expm1(-dt / chosen.rise_time) if chosen.rise_time else 1.0,
            fall=-math.expm1(-dt / chosen.fall_time) if chosen.fall_time else 1.0,
            judged=chosen.obstacles,
        )
        preference = aggressiveness(self.pairs) / chosen.temperature
        self._plan = np.append(rule, np.column_stack([self.pairs, preference]))

    @property
    def choose(self) -> Choose:
        return selection.shared_gains

    @functools.cached_property
    def _table(self) -> Floats32:
        return table_for(self.predictor, self.pairs) if self.tabulate else np.empty((0, 0), "f4")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_table"}

    def new_data(self) -> Data:
        return self._plan, selection.new_notes(len(self.pairs)), self._table

    def _judge(
        self, data: Data, buffer: Array, state: Array, discs: Array, largest: float
    ) -> tuple[Ballot, float]:
        """The ballot with its total, and the least admissible gain."""
        queries, ballot = np.empty((self.selector.obstacles, 4)), open_ballot(*data[:2])
        count, needed = _consult(data, buffer, state, discs, largest, queries)
        if count:
            for channels in self.predictor.assess_candidates(queries[:count], self.pairs):
                ballot.one[:] = channels.ravel()
                _add_obstacle(data)
        return ballot, needed

    def _describe(self, ballot: Ballot, needed: float) -> Assessment:
        channels = ballot.total.reshape(Channels.size, -1).T.astype(np.float64)
        return Assessment.of(self.pairs, channels, needed, self.selector, self.predictor.domain)

    def pick(self, data: Any, buffer: Array, state: Array, discs: Array, largest: float) -> int:
        ballot, needed = self._judge(data, buffer, state, discs, largest)
        if self.custom is None:
            _decide(data, buffer, needed)
        else:
            name, memory = "the selector's gains", unpack(buffer).memory
            gamma = finite_array(name, self.custom(self._describe(ballot, needed)), (2,))
            memory.gamma0, memory.gamma1 = (positive(name, gain) for gain in gamma)
        return picker(remembered_gains)(None, buffer, state, discs, largest)

    def assess(self, buffer: Array, state: Array, discs: Array) -> Assessment:
        return self._describe(*self._judge(self.new_data(), buffer, state, discs, UNINDEXED))
