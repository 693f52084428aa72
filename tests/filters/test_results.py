import json
import pickle
import warnings

import pytest
from support import make

from dacbf_gym import Reason, SafetyFilter, Selector, VelocityFilter
from dacbf_gym.adaptation import choosing
from dacbf_gym.wrappers import FixedCBFFilter

DOOMED = (0, 0, 0, 1), (0.5, 0), [(1.0, 0.0, 0.3)]


def test_a_reason_is_a_member_to_branch_on_and_still_its_sentence():
    reason, sentence = SafetyFilter.fixed()(*DOOMED).reason, "the robot touches an obstacle"
    assert reason is Reason.CANNOT_STOP is SafetyFilter.fixed().why_not(*DOOMED[::2])
    assert all(
        text.startswith(sentence) for text in (reason, f"{reason}", json.loads(json.dumps(reason)))
    )
    assert FixedCBFFilter(make(), shield=False).reset()[1]["filter"]["reason"] is Reason.SHIELD_OFF


def test_a_result_is_a_value_and_no_sequence():
    results = SafetyFilter.fixed()(*DOOMED), VelocityFilter(gamma=1.5)((1, 0), (1, 0), DOOMED[2])
    for result in results:
        twin = pickle.loads(pickle.dumps(result))
        assert twin == result and len({twin, *results}) == 2 and type(twin) is type(result)
        with pytest.raises(TypeError):
            result[0]


def test_a_setting_that_makes_gains_shared_says_so(monkeypatch):
    monkeypatch.setattr(choosing, "_warned", set())
    with pytest.warns(UserWarning, match="only shared gains have rise_time.*per_obstacle=False"):
        SafetyFilter.adaptive(selector=Selector(rise_time=1.0), tabulate=False)
    with warnings.catch_warnings(action="error"):
        for selector in (Selector(rise_time=2.0, per_obstacle=False), Selector(kappa=1.0), "hard"):
            SafetyFilter.adaptive(selector=selector, tabulate=False)


def test_a_filter_that_has_met_people_still_heeds_them_in_narrower_rows():
    """They leave a track and may leave a curved stop, which the parts for fixed discs know nothing of."""
    safety = SafetyFilter.fixed()
    assert safety((0, 0, 0, 0), (0, 0), [(9.0, 9.0, 0.3)]).guaranteed
    assert safety((0, 0, 0, 0), (0, 0), [(5.0, 0.0, 0.3, 1.0, 0.0)]).guaranteed
    for each in (pickle.loads(pickle.dumps(safety)), safety):
        assert each((0, 0, 0, 0), (0, 0), [(5.5, 0.0, 0.3)]).reason is Reason.BROKE_BOUND
