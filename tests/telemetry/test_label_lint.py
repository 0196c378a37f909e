import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from traforetto.cli.server.lint_labels import lint_labels
from traforetto.common.api.ids import new_id
from traforetto.common.telemetry.label_lint import MAX_IMAGE_FAMILIES, problems_in
from traforetto.worker.metrics import ImageFamilies

pytestmark = pytest.mark.quick


SANDBOX_ID = f"sbx_{'0' * 32}_{'0' * 26}"


def lint(page, *arguments):
    return CliRunner().invoke(lint_labels, arguments or ["-"], input=page)


@pytest.mark.parametrize(
    ("label", "value"),
    [
        ("sandbox_id", SANDBOX_ID),
        ("exec_id", new_id("exec")),
        ("client_id", "alice"),
        ("image", "debian"),
        ("image_family", "ghcr.io/cirruslabs/ubuntu:24.04"),
        ("image_family", "debian:12"),
        ("reason", SANDBOX_ID),
        ("result", new_id("exec")),
        ("worker_id", SANDBOX_ID),
        ("le", "1"),
    ],
    ids=lambda text: text[:5],
)
def test_a_label_that_names_a_sandbox_an_exec_a_client_or_an_image_fails(label, value):
    linted = lint(f'good_total{{cpu="1"}} 1\nbad_total{{{label}="{value}"}} 1\n')
    (line,) = linted.output.splitlines()
    assert linted.exit_code == 1
    assert "bad_total" in line and f"label {label} " in line


def test_well_formed_values_fail_once_there_are_too_many():
    series = [("boots", {"image_family": f"image{number}"}) for number in range(MAX_IMAGE_FAMILIES + 2)]
    assert problems_in(series[1:]) == []
    assert problems_in(series) == ["boots: the label image_family has more than 21 values"]


def test_a_page_that_powershell_saved_is_read(tmp_path):
    (tmp_path / "page").write_text('boots_total{cpu="1"} 1\r\n', encoding="utf-16")
    linted = lint("", str(tmp_path / "page"))
    assert (linted.exit_code, linted.output.endswith("1 series, no bad label\n")) == (0, True)


@pytest.mark.parametrize("page", ["", '{"status": "ok"}', "<html>\n<p>a b c</p>", b"\xff\x00\x01"])
def test_a_page_without_metrics_does_not_pass(page):
    linted = lint(page)
    assert linted.exit_code == 2 and "no Prometheus metrics" in linted.output


def test_a_missing_file_is_named(tmp_path):
    linted = lint("", str(tmp_path / "absent"))
    assert linted.exit_code == 2 and "cannot read" in linted.output


@pytest.mark.parametrize(
    "image", ["ubuntu", "Ubuntu:24.04", "registry.test:5000/team/ubuntu:1", f"team/ubuntu@sha256:{'a' * 64}"]
)
def test_an_images_family_is_its_bare_name(image):
    assert ImageFamilies().of(image, admit=True) == "ubuntu"


@given(st.lists(st.text(max_size=60), max_size=10))
def test_image_family_passes_the_lint_whatever_images_exist(images):
    families = ImageFamilies()
    images += [f"team/image{number}:1" for number in range(50)]
    series = [("boots", {"image_family": families.of(image, admit=True)}) for image in images]
    assert problems_in(series) == []
    assert series[-1][1] == {"image_family": "other"}
