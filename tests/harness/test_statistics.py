import numpy as np
import pytest
from scipy import stats

from dacbf_gym.harness import statistics
from dacbf_gym.harness.episodes import METRICS
from dacbf_gym.harness.report.tables import TextTable


def table(outcomes, times):
    values = np.zeros((len(outcomes), 1 + len(METRICS)))
    values[:, 0], values[:, 1] = outcomes, times
    return values


def test_rate_interval_is_clopper_pearson():
    found = statistics.rate(3, 50)
    assert (found["low"], found["high"]) == pytest.approx(
        (stats.beta.ppf(0.025, 3, 48), stats.beta.ppf(0.975, 4, 47))
    )


def test_times_are_paired_and_only_where_both_arrived():
    base = np.random.default_rng(0).uniform(10, 60, 40)
    first, second = (
        table([1] * 10 + [0] * 30, np.where(np.arange(40) < 10, 1, base + 0.1)),
        table([0] * 40, base),
    )
    found = statistics.compare(("a", "b"), first, second)
    assert found["time"]["pairs"] == 30 and found["time"]["difference"] == pytest.approx(0.1)
    assert [found[key]["winner"] for key in ("time", "success", "collision")] == ["b"] * 3
    assert statistics.describe(first)["time_to_goal"] == pytest.approx(base[10:].mean() + 0.1)


def test_no_winner_where_the_interval_includes_zero_or_pairs_are_few():
    noise = np.random.default_rng(0).normal(size=400)
    found = statistics.compare(
        "ab", table([0] * 400, noise - noise.mean() + 9.02), table([0] * 400, 9)
    )["time"]
    assert found["winner"] is None and found["high"] - found["low"] == pytest.approx(
        2 * 1.96 / 20, rel=0.15
    )
    assert statistics.compare("ab", table([0] * 2, 1), table([0] * 2, 2))["time"]["winner"] is None


def test_names_stay_text_in_markdown_and_latex():
    shown = TextTable(["name", "n"], [["<b>|_a_ $\\x{} [a](b) 5% &\n#", "1"]])
    assert (
        shown.markdown().splitlines()[2] == r"| &lt;b&gt;\|\_a\_ \$\\x{} [a\](b) 5% &amp; # | 1 |"
    )
    assert r"\_a\_ \$\textbackslash{}x\{\} {[}a{]}(b) 5\% \& \# & 1" in shown.latex()
