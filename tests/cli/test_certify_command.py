import json
import shutil
from pathlib import Path

import pytest
from release_record import V1

SMALL = "certify --quick --require --cells 4 --samples 300 --out c"
EASY = "--gap 1.5,2 --speed 0.01,0.2 --gains 1.4,1.6"


def result():
    return json.loads(Path("c/certificate.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("predictor", ["curated", "old.safetensors"])
def test_a_slow_and_distant_domain_is_certified_and_called_trivial(dacbf, predictor):
    shutil.copy(V1 / "curated.safetensors", "old.safetensors")
    status, output = dacbf(f"{SMALL} {EASY} --predictor {predictor}")
    assert (
        status == 0
        and "Verdict (proved): certified" in output
        and result()["verdict"] == "certified"
    )
    assert Path("c/certified-set.png").exists()
    text = " ".join(output.split())
    assert "certified, but on a domain that is collision-free by construction" in text
    assert "can always stop" in text and "untrained predictor gets the same verdict" in text
    assert all(" ".join(s.split()) in text for part in result()["scope"].values() for s in part)


def test_the_domain_may_reach_as_far_as_the_given_robot_does(dacbf):
    wide = f"{SMALL} --gap 4,5 --speed 1.2,2 --gains 2,3"
    status, output = dacbf(wide)
    assert status == 2 and "gaps up to 3.5 m" in output
    assert "Verdict" in dacbf(f"{wide} --robot v_max=2,a_max=1 --dt 0.02")[1]
    assert result()["question"]["robot"]["v_max"] == 2 and result()["question"]["dt"] == 0.02


def test_the_papers_domain_is_not_and_says_by_how_much(dacbf):
    status, output = dacbf(f"{SMALL} --episodes 20")
    assert (
        status == 1
        and "not certified; needs 0 < δ_min, which fails by" in output
        and "VACUOUS" in output
    )
    findings = {finding["name"]: finding for finding in result()["findings"]}
    assert all(
        (f["status"] == "statistical") == (f["confidence"] is not None) for f in findings.values()
    )
    assert {f["status"] for f in findings.values()} == {"proved", "statistical", "estimated"}
    assert findings["its coverage"]["value"] >= 0.97 and findings["δ_min"]["vacuous"]
    assert "oracle's figure" in findings["curated, state-wise L and ε"]["meaning"]
    assert "and then collide" in result()["scope"]["by_construction"][-1]
    assert 0.13 < findings["collision rate, default selector"]["value"] < 0.14


def test_an_accurate_predictor_can_pass_statistically_where_no_proof_exists(dacbf):
    harder = f"{SMALL} {EASY} --kappa 2.5 --overwrite"
    assert dacbf(harder)[0] == 1
    assert dacbf(f"{harder} --basis statistical")[0] == 0


def test_a_selector_outside_the_lemma_gets_no_certificate(dacbf):
    status, output = dacbf(f"{SMALL} {EASY} --selector smooth")
    assert status == 1 and "the JRD and CVaR cuts" in output and "gains per obstacle" in output
    assert "L_M" not in {finding["name"] for finding in result()["findings"]}
