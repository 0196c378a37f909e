import json
import subprocess
import sys

import pytest

from tests.harness.api import token

pytestmark = pytest.mark.quick


PROGRAM = """
import logging, sys, pydantic, structlog
from traforetto.common.telemetry.logs import configure_logging

configure_logging("debug")
jwt, value = sys.argv[1:]
for failing in (lambda: pydantic.TypeAdapter(int).validate_python({"A": value}), lambda: open(jwt)):
    try:
        failing()
    except Exception as error:
        structlog.get_logger().error("unexpected", exc_info=error)
logging.getLogger("library").warning("GET /exec/ws?env[A]=%s&handoff=%s failed", value, value)
logging.getLogger("library").info("sent %s", value)
"""


def test_a_secret_that_an_exception_or_a_library_quotes_is_hidden():
    jwt = token()
    log = subprocess.run(
        [sys.executable, "-Pc", PROGRAM, jwt, "planted"], capture_output=True, text=True
    ).stderr
    refused, unopened, warned = map(json.loads, log.splitlines())
    assert "ValidationError" in refused["exception"] and "OSError" in unopened["exception"]
    assert (warned["logger"], warned["event"]) == ("library", "GET /exec/ws?[hidden] failed")
    assert "planted" not in log and jwt.split(".")[2] not in log
