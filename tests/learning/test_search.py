"""The default labels, datasets of many robots, and the search for the schedule."""

from dataclasses import replace

import numpy as np
import pytest

from dacbf_gym import Robot, SafetyFilter, load_predictor
from dacbf_gym.adaptation.scales import RobotRange
from dacbf_gym.adaptation.schedule import SIZE, plain_weights
from dacbf_gym.learning import search
from dacbf_gym.learning.dataset import generate, load_dataset, save_dataset
from dacbf_gym.learning.driving import drive
from dacbf_gym.learning.evolution import Evolution
from dacbf_gym.learning.rollouts import label
from dacbf_gym.learning.search import Search, improve, search_schedule
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.learning.terrain import Terrain
from dacbf_gym.learning.track import Track


def escapes(situation, gamma, brake, turn):
    """Whether a constant input, after half a second of ramming behind the filter, misses the disc."""
    distance, v, heading, _, _, radius = situation
    place, safety = 0j, SafetyFilter.fixed(gamma=gamma, shield=False)
    for step in range(120):
        bearing = np.angle((distance - place) * np.exp(-1j * heading))
        a, w = -0.5 * brake, -0.5 * turn * (1 if bearing > 0 else -1)
        if step < 10:
            a, w = safety(
                (place.real, place.imag, heading, v), (0.5, 2 * bearing), [(distance, 0, radius)]
            ).control
        place, heading, v = (
            place + 0.05 * v * np.exp(1j * heading),
            heading + 0.05 * w,
            max(v + 0.05 * a, 0),
        )
        if abs(distance - place) < radius + 0.3 - 0.03:  # Euler's steps stop 2.5 cm late
            return False
    return True


def test_a_label_below_the_cut_means_that_there_is_a_way_out():
    situations = Sweep().situations(np.random.default_rng(0), 250)
    situations[:, 0] += 0.35 - situations[:, 5]
    situations[:, 5] = 0.35  # for which the gains are held for ten steps
    loss = label(situations, Robot(), 0.05)[:, 0]
    out = np.array(
        [any(escapes(s, s[3:5], *u) for u in ((1, 0), (0, 1), (1, 1))) for s in situations]
    )
    assert out[loss < 0.88].all() and (loss < 0.88).sum() > 150 and (~out).sum() > 10


def test_rows_of_many_robots_round_trip(tmp_path):
    data = generate(1500, 1, Sweep(robots=RobotRange()))
    *limits, dt = data.situations[-1, 6:]
    assert np.array_equal(label(data.situations[-1:, :6], Robot(*limits), dt), data.outcomes[-1:])
    save_dataset(data, tmp_path / "many.csv")
    back = load_dataset(tmp_path / "many.csv")
    assert np.array_equal(back.situations, data.situations) and back.sweep == data.sweep
    save_dataset(data[:50], tmp_path / "two.csv")
    narrow = load_dataset(tmp_path / "two.csv").sweep.robots
    assert narrow.v_max == tuple(sorted(set(data.situations[:50, 9])))
    with pytest.raises(ValueError, match="for one robot"):
        Sweep("paper", robots=RobotRange())


@pytest.fixture(scope="module")
def track():
    return Track(load_predictor(), Robot(), 0.05, Terrain.of(9, 400), rough_share=0.1)


def test_the_search_tries_what_the_filter_will_do(track):
    real = SafetyFilter.adaptive().source.new_data()
    errors = np.abs(track.table(np.array(load_predictor().domain.schedule)) - real)
    times = (real > 0) & (real != 1)  # not the flags, which steer nothing
    assert np.quantile(errors[times] / real[times], 0.999) < 1e-3


def test_a_short_search_finds_a_faster_schedule(track):
    start, rng = plain_weights(0.3, 0.5), np.random.default_rng(0)  # too timid everywhere
    found = improve(track, Evolution(SIZE, 4, 0.04, rng), start, 10, 0.15)
    heat = track.heat(rng, True, 4)
    assert track.cost(found, heat) < 0.7 * track.cost(start, heat)


@pytest.mark.usefixtures("unsteered")
def test_a_schedule_that_collides_is_tempered_and_a_safe_one_is_not(track):
    sluggish, rng = Robot(0.3, 0.35, 0.55, 1.5), np.random.default_rng(0)
    risky = Track(load_predictor(), sluggish, 0.05, track.terrain)
    bold = plain_weights(1.45, 0.75)

    def collisions(weights):
        ends = drive(risky.filters[False], track.terrain.usual, 30.0, data=risky.table(weights))
        return ends["collision"].sum()

    assert collisions(risky.tempered(bold, rng)) <= 1 < 4 <= collisions(bold)
    timid = plain_weights(0.5, 0.5).round(5)
    assert np.array_equal(track.tempered(timid, rng), timid)


@pytest.mark.usefixtures("unsteered")
def test_a_search_for_a_range_gives_each_anchor_a_schedule(monkeypatch, track):
    monkeypatch.setattr(Terrain, "of", lambda seed: track.terrain)
    monkeypatch.setattr("dacbf_gym.learning.track._STEPS", 300)
    settings, ticks = Search(generations=2, pairs=2, anchors=2, probes=1), []
    monkeypatch.setattr(Track, "tempered", lambda _, weights, rng: np.append(weights[:-1], 0.125))
    domain = search_schedule(load_predictor(), settings, 0, lambda: ticks.append(1)).domain
    assert len(ticks) == settings.total(domain)
    assert all(row[-1] == 0.125 for row in domain.anchors)  # each was tempered last
    assert domain.anchors[0] == (*domain.robot_row, *domain.schedule)
    assert len({row[:5] for row in domain.anchors[:3]}) == 3
    assert len({row[5:] for row in domain.anchors[:3]}) == 3


@pytest.mark.parametrize(
    "base, holes", [(0.15, 1), (1.0, 0), (1.6, 1)], ids=["slow", "good", "rash"]
)
@pytest.mark.usefixtures("unsteered")
def test_a_probe_becomes_an_anchor_if_its_blend_fails(monkeypatch, track, base, holes):
    sluggish = Robot(0.3, 0.35, 0.55, 1.5), 0.05
    monkeypatch.setattr(Terrain, "of", lambda seed: track.terrain)
    monkeypatch.setattr("dacbf_gym.learning.track._STEPS", 4000)
    monkeypatch.setattr(search, "_practical", lambda *_: sluggish)
    domain = load_predictor().for_robot(*sluggish).domain
    monkeypatch.setattr(search, "_plain_schedules", lambda: [plain_weights(1.0, 0.75)])
    weights = plain_weights(base, 0.75)
    if base > 1.0:  # so that only its collisions can give it away
        monkeypatch.setattr(search, "_CLEARLY", 0.0)
    given = np.append(domain.robot_row, weights)[None]
    evolution = Evolution(SIZE, 2, 0.04, np.random.default_rng(0))
    found = search._fill_holes(load_predictor(), given, evolution, Search(2, probes=1), 0)
    assert len(found) == 1 + holes and np.array_equal(found[0], given[0])
    if holes:
        risky = Track(load_predictor(), *sluggish, track.terrain)
        new, old = (
            drive(risky.filters[False], track.terrain.usual, 30.0, data=risky.table(row[5:]))
            for row in found[::-1]
        )
        worse = "collision" if base > 1.0 else "time"
        assert new[worse].sum() < 0.9 * old[worse].sum()


def test_evolution_follows_a_narrow_valley_through_noise():
    rng, best = np.random.default_rng(0), np.array([1.5, -1.5, 0.5])

    def cost_in(_):
        shift = rng.normal(0, 0.2, 3)
        return lambda x: 100 * (x[0] + x[1]) ** 2 + ((x - best - shift) ** 2).sum()

    found = Evolution(3, 4, 0.2, rng).run(cost_in, np.zeros(3), 80, 0.2)
    assert found == pytest.approx(best, abs=0.15)
    assert Evolution(3, 4, 0.2, rng).run(lambda _: lambda x: 1.0, best, 5, 0.2) == pytest.approx(
        best
    )


def test_the_search_command_changes_the_schedule_alone(dacbf, monkeypatch, track):
    monkeypatch.setattr(Terrain, "of", lambda seed: track.terrain)
    monkeypatch.setattr("dacbf_gym.learning.track._STEPS", 300)
    timid = search.with_schedule(load_predictor().for_robot(Robot(), 0.05), plain_weights(0.3, 0.3))
    timid = replace(timid, domain=replace(timid.domain, robots=None))
    for name in ("curated", "uncurated"):
        timid.save(f"old/{name}.safetensors")
    assert dacbf("search old --out new --generations 2")[0] == 0
    found, other = load_predictor("new"), load_predictor("new/uncurated.safetensors")
    assert found.domain.schedule == other.domain.schedule != timid.domain.schedule
    assert all(np.array_equal(a[0], b[0]) for a, b in zip(found.layers, timid.layers, strict=True))
    assert "already exists" in dacbf("search old --out new")[1]
    assert dacbf("search missing --out other")[0] == 2
