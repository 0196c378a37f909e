import subprocess
from pathlib import Path

import pytest
import yaml

from tests.harness.tools import need
from tests.telemetry.receivers import OTEL

CASES = Path(__file__).with_name("alerts_test.yaml")


@pytest.mark.parametrize(
    "arguments",
    [("test", "rules", CASES), ("check", "config", OTEL / "prometheus.yaml")],
    ids=["rules", "config"],
)
def test_promtool_passes(arguments):
    checked = subprocess.run([need("promtool", "prometheus"), *arguments], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_every_alert_has_a_case_in_which_it_fires_and_a_row_in_the_docs():
    (group,) = yaml.safe_load((OTEL / "alerts.yaml").read_text())["groups"]
    cases = [case for test in yaml.safe_load(CASES.read_text())["tests"] for case in test["alert_rule_test"]]
    alerts = {rule["alert"] for rule in group["rules"]}
    assert alerts == {case["alertname"] for case in cases if "exp_alerts" in case}
    assert all(f"`{alert}`" in (OTEL.parent / "docs/observability.md").read_text() for alert in alerts)
