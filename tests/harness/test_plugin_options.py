"""A plug-in runs on the same terms as the built-in filters, or the verdict says that it does not."""

from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Condition, Suite

SOURCE = """
from dacbf_gym.wrappers import FixedCBFFilter
def heeds(env, options): return FixedCBFFilter(env, **options)
def deaf(env, **options): return FixedCBFFilter(env, **options)
"""


def test_it_gets_the_options_of_the_built_in_filters(tmp_path):
    (tmp_path / "terms.py").write_text(SOURCE)
    suite = Suite(
        filters=("fixed:1.5", "terms:heeds", "terms:deaf", "arcs"),
        shield=(True,),
        filter={"keep_path": True, "tabulate": False},
        conditions=(Condition("late", env={"delay": 2}, compensate=False),),
        folder=str(tmp_path),
    )
    job = Job(suite)
    ours, heeds, deaf = (job.add_filter(c, job.make_env(c)).safety.options for c in job.cells[:3])
    assert heeds == ours and heeds.keep_path and heeds.delay == 0
    assert not deaf.keep_path and deaf.delay == 2
    missed = [job.not_given(name) for name in suite.filters]
    assert missed == [[], [], ["delay", "keep_path", "margin"], ["keep_path"]]


def test_the_verdict_names_who_was_not_given_one(dacbf, tmp_path):
    (tmp_path / "terms.py").write_text(SOURCE)
    status, output = dacbf(
        "bench --layout single --policy goal --filter terms:heeds terms:deaf --berth 0.2 "
        "--episodes 1 --max-steps 3 --workers 1 --out run"
    )
    assert status == 0 and "Not given berth: terms:deaf." in " ".join(output.split())
