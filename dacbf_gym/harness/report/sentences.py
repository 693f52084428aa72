"""The verdict's sentences. A filter is called better only where a test names it the winner."""

from collections.abc import Sequence
from typing import Any

from dacbf_gym.harness.focus import Focus
from dacbf_gym.harness.inference import FEWEST_PAIRS
from dacbf_gym.harness.report.tables import figure

Entry = dict[str, Any]
_MOST_LISTED = 4
_KINDS = {
    "moving": "while the robot moved",
    "standing": "while it stood",
    "sudden": "with someone who appeared too near",
}
_WORDS = {
    "collision": ("collides less", "collides more"),
    "success": ("reaches more goals", "reaches fewer goals"),
    "time": ("is faster", "is slower"),
}


def listed(names: Sequence[str]) -> str:
    """Such as "a, b and c". A long list ends in a count."""
    if len(names) > _MOST_LISTED + 1:
        names = [*names[:_MOST_LISTED], f"{len(names) - _MOST_LISTED} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _name(name: str) -> str:
    return "no filter" if name == "none" else name


def _culprits(groups: Sequence[Entry], key: str) -> list[str]:
    """The values of `key` that had a collision, in their order."""
    return list(dict.fromkeys(group[key] for group in groups if group["collision"]["count"]))


def contacts(groups: Sequence[Entry]) -> dict[str, int] | None:
    """How many of these episodes had each kind of contact, if any were among people."""
    told = [group["contact"] for group in groups if "contact" in group]
    return {kind: sum(each[kind]["count"] for each in told) for kind in _KINDS} if told else None


def _collisions(groups: Sequence[Entry], whose: str = "") -> str:
    """Such as "3 of 40 episodes collided (only for condition 'delay')"."""
    total = sum(group["episodes"] - group["error"]["count"] for group in groups)
    text = f"{sum(group['collision']['count'] for group in groups)} of {total} episodes{whose} collided"
    if (counts := contacts(groups)) and any(counts.values()):
        parts = listed([f"{counts[kind]} {words}" for kind, words in _KINDS.items()])
        text += f" ({'among people, ' * any('contact' not in group for group in groups)}{parts})"
    for key in ("condition", "robot"):
        if 0 < len(names := _culprits(groups, key)) < len({group[key] for group in groups}):
            return f"{text} (only for {key} {listed([repr(name) for name in names])})"
    return text


def _safety(focus: Focus, groups: Sequence[Entry]) -> str:
    ran = [group for group in groups if group["episodes"] > group["error"]["count"]]
    parts = []
    if shielded := [group for group in ran if group["shield"]]:
        parts.append(f"with the shield, {_collisions(shielded)}")
    bare = [group for group in ran if not group["shield"]]
    if own := [group for group in bare if group["filter"] == focus.subject]:
        without = "without it" if shielded else "without the shield"
        text = f"{without}, {_collisions(own, f' with {_name(focus.subject)}')}"
        if others := [group for group in bare if group["filter"] != focus.subject]:
            # With its shield off, nothing is left of the filter `shield`.
            culprits = (
                "none" if name == "shield" else name for name in _culprits(others, "filter")
            )
            names = [_name(name) for name in dict.fromkeys(culprits)]
            text += (
                f", and some did with {listed(names)}"
                if names
                else ", and none did with the others"
            )
        parts.append(text)
    else:
        parts.append(f"without the shield, {focus.subject} was not measured")
    if errors := sum(group["error"]["count"] for group in groups):
        parts.append(f"{errors} more raised an exception")
    text = "; ".join(parts)
    return f"{text[0].upper()}{text[1:]}."


def _other(focus: Focus, comparison: Entry) -> str:
    return comparison["second" if comparison["first"] == focus.subject else "first"]


def _findings(focus: Focus, comparisons: Sequence[Entry]) -> list[tuple[str, list[Entry]]]:
    """What the subject clearly does, and the comparisons that show it. Its losses come first."""
    found = []
    for lost in (True, False):
        for measure, words in _WORDS.items():
            decided = [entry for entry in comparisons if entry[measure]["winner"]]
            if entries := [e for e in decided if (e[measure]["winner"] != focus.subject) == lost]:
                found.append((words[lost], entries))
    return found


def _margin(focus: Focus, groups: Sequence[Entry], against: Sequence[Entry]) -> str:
    """How the subject's time compares with the reference's, where both arrived."""
    ratios = [g["time_lost_ratio"] for g in groups if g["time_lost_ratio"]]
    if ratios := [entry for entry in ratios if entry["ratio"] is not None]:
        values = [figure(pick(entry["ratio"] for entry in ratios)) for pick in (min, max)]
        text = f"loses {' to '.join(dict.fromkeys(values))} times as much time as {focus.reference}"
        pairs = sum(entry["pairs"] for entry in ratios)
        interval = ""
        if len(ratios) == 1 and ratios[0]["low"] is not None:
            interval = f"95% interval {figure(ratios[0]['low'])} to {figure(ratios[0]['high'])}, "
        return f"{text} ({interval}{pairs} paired episode{'s' * (pairs > 1)})"
    timed = [entry for entry in against if entry["time"]["pairs"]]
    if not timed:
        return f"never reached the goal in an episode in which {focus.reference} did too"
    pairs = sum(entry["time"]["pairs"] for entry in timed)
    gap = sum(entry["time"]["difference"] * entry["time"]["pairs"] for entry in timed) / pairs
    gap *= 1.0 if timed[0]["first"] == focus.subject else -1.0
    return (
        f"takes {abs(gap):.2f} s {'less' if gap < 0.0 else 'more'} than {focus.reference} "
        f"({pairs} paired episode{'s' * (pairs > 1)})"
    )


def _against_reference(focus: Focus, groups: Sequence[Entry], against: Sequence[Entry]) -> str:
    def where(entries: Sequence[Entry]) -> str:
        if len(against) == 1:
            return ""
        keys = [key for key in ("robot", "condition") if len({e[key] for e in against}) > 1]
        which = ", ".join(f"{key} {entries[0][key]!r}" for key in keys)
        return f" in {len(entries)} of {len(against)} settings" + f" ({which})" * (
            len(entries) == 1
        )

    if found := _findings(focus, against):
        told = [words + where(entries) for words, entries in found]
        result = f"the tests find that it {' and '.join(told)}"
    elif all(entry["success"]["pairs"] < FEWEST_PAIRS for entry in against):
        result = "there are too few different episodes to name a winner"
    else:
        result = "allowing for the number of comparisons, there is no clear difference"
    return f"Under {focus.policy}, {focus.subject} {_margin(focus, groups, against)}; {result}."


def _clearance(focus: Focus, rows: Sequence[Entry]) -> str:
    """Time can be bought by passing closer, so this follows what is said of it."""
    medians = {row["filter"]: row["clearance"] for row in rows}
    own, theirs = medians[focus.subject], medians.get(focus.reference)
    if own is None:
        return ""
    against = "" if theirs is None else f", against {100 * theirs:.1f} cm with {focus.reference}"
    return f" Its median least clearance is {100 * own:.1f} cm{against}."


def _against_the_rest(focus: Focus, comparisons: Sequence[Entry]) -> str:
    def rivals(entries: Sequence[Entry]) -> list[str]:
        return list(dict.fromkeys(_other(focus, entry) for entry in entries))

    found = _findings(focus, comparisons)
    undecided = rivals(comparisons)
    somewhere = "In at least one setting, it" if len(comparisons) > len(undecided) else "It"
    for _, entries in found:
        undecided = [name for name in undecided if name not in rivals(entries)]
    if not found:
        return f"It does not differ clearly from {listed(undecided)}."
    parts = [f"{words} than {listed(rivals(entries))}" for words, entries in found]
    rest = f"; it does not differ clearly from {listed(undecided)}" if undecided else ""
    return f"{somewhere} {'; it '.join(parts)}{rest}."


def _alone(focus: Focus, row: Entry) -> str:
    goals = row["goals"]
    text = f"Under {focus.policy}, {focus.subject} reaches {goals['count']} of {goals['of']} goals"
    if row["time_lost"] is not None:
        text += f", and loses {row['time_lost']:.2f} s on average against an empty road"
    return f"{text}; no other filter ran in the same setting to compare it with."


def _no_goal(focus: Focus, groups: Sequence[Entry]) -> str:
    text = f"Under {focus.policy}, no filter reached the goal, so there are no times to compare"
    timeouts = sum(group["timeout"]["count"] for group in groups)
    return text + f" ({timeouts} timed out; --max-steps sets the limit)" * bool(timeouts) + "."


def sentences(
    focus: Focus, rows: Sequence[Entry], groups: Sequence[Entry], comparisons: Sequence[Entry]
) -> list[str]:
    """The subject against the reference, then against the other filters, then safety.

    Args:
        rows: the verdict's.
        groups: one per filter, shield setting, policy, robot and condition.
        comparisons: those that the focus covers.
    """
    if all(group["error"]["count"] == group["episodes"] for group in groups):
        return ["Every episode raised an exception, so nothing was measured."]
    judged = [g for g in groups if (g["policy"], g["shield"]) == (focus.policy, focus.shield)]
    against = [entry for entry in comparisons if _other(focus, entry) == focus.reference]
    rest = [entry for entry in comparisons if _other(focus, entry) != focus.reference]
    if not any(row["goals"]["count"] for row in rows):
        return [_no_goal(focus, judged), _safety(focus, groups)]
    if against:
        own = [group for group in judged if group["filter"] == focus.subject]
        result = [_against_reference(focus, own, against)]
    else:
        result = [_alone(focus, next(row for row in rows if row["filter"] == focus.subject))]
    result[0] += _clearance(focus, rows)
    if any(entry["success"]["pairs"] >= FEWEST_PAIRS for entry in rest):
        result.append(_against_the_rest(focus, rest))
    return [*result, _safety(focus, groups)]
