import json
from pathlib import Path

SMALL = "certify --quick --require --cells 4 --samples 300 --out c"
EASY = "--gap 1.5,2 --speed 0.01,0.2 --gains 1.4,1.6"


def result():
    return json.loads(Path("c/certificate.json").read_text(encoding="utf-8"))


def test_a_slow_and_distant_domain_is_certified(dacbf):
    status, output = dacbf(f"{SMALL} {EASY}")
    assert (
        status == 0
        and "Verdict (proved): certified" in output
        and result()["verdict"] == "certified"
    )
    assert Path("c/certified-set.png").exists()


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
    assert 0.13 < findings["collision rate, default selector"]["value"] < 0.14


def test_an_accurate_predictor_can_pass_statistically_where_no_proof_exists(dacbf):
    harder = f"{SMALL} {EASY} --kappa 2.5 --overwrite"
    assert dacbf(harder)[0] == 1
    assert dacbf(f"{harder} --basis statistical")[0] == 0


def test_a_selector_outside_the_lemma_gets_no_certificate(dacbf):
    status, output = dacbf(f"{SMALL} {EASY} --selector smooth")
    assert status == 1 and "the JRD and CVaR cuts" in output
    assert "L_M" not in {finding["name"] for finding in result()["findings"]}
