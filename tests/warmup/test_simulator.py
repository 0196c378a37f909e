import gzip

import pytest
from click.testing import CliRunner

from benchmarks.simulator.__main__ import SCENARIOS, main
from benchmarks.simulator.demand import creates_of
from benchmarks.simulator.policies import compare
from benchmarks.simulator.traces import read_trace

pytestmark = pytest.mark.quick


BY_MINUTE = "function,m0,m1,m2\r\na,3,0,2\r\nb,0,1,4\r\n"


def test_on_one_worker_fewest_misses_is_within_a_point_of_hindsight_and_both_policies_boot_less():
    scenario = next(one for one in SCENARIOS if (one.pattern, one.workers) == ("shifting", 1))
    outcomes = compare(scenario, creates_of(scenario))
    assert outcomes["fewest_misses"].hit_rate > outcomes["hindsight split"].hit_rate - 0.01
    assert max(outcomes[policy].boots_per_create for policy in ("proportional", "fewest_misses")) < 1.6


@pytest.mark.parametrize(
    "data",
    [BY_MINUTE.encode(), BY_MINUTE.encode("utf-16"), gzip.compress(BY_MINUTE.encode("utf-8-sig"), mtime=0)],
)
def test_a_trace_by_the_minute_is_read_in_any_encoding(tmp_path, data):
    (tmp_path / "day.csv").write_bytes(data)
    assert read_trace(tmp_path / "day.csv").streams == [[(0, 3), (120, 2)], [(60, 1), (120, 4)]]


def test_a_trace_of_calls_is_replayed_with_its_images(tmp_path):
    calls = "".join(f"2025-01-01 10:{minute:02}:00.1234567,image{minute % 2}\n" for minute in range(30))
    (tmp_path / "mine.csv").write_text("Timestamp,image\n" + calls)
    result = CliRunner().invoke(main, ["--pattern", "trace", "--trace", str(tmp_path / "mine.csv")])
    assert result.exit_code == 0 and "| mine | 4 | 2 | 5 | 100.0 / 100.0 /" in result.output


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "needs a column"),
        (b"m0,m1\n1,-2\n", "line 2: m1 is not a count"),
        (b"m0,m1\n0,0\n", "has no calls"),
        (b"timestamp\nnoon\n", "line 2: the timestamp"),
        (b"timestamp\n2025-01-01 10:00\n", "no calls to measure"),
        (gzip.compress(BY_MINUTE.encode(), mtime=0)[:-12], "ended before"),
    ],
)
def test_a_bad_trace_is_refused_with_its_cause(tmp_path, data, cause):
    (tmp_path / "bad.csv").write_bytes(data)
    result = CliRunner().invoke(main, ["--pattern", "trace", "--trace", str(tmp_path / "bad.csv")])
    assert result.exit_code == 1 and cause in result.output
