"""The examples in the manual of 9416dda run with its client and its commands, against today's services."""

import pytest

from tests.harness.release import LATEST_RELEASE, release_env
from tests.manual.reader import follow_operator_pages, follow_under_dev, laptop_with_dev

# All that have an example which runs under `dev`.
_DOCS = "api cli code containers drivers e2b functions gitops images integrations lifecycle network ports sdk volumes"
PAGES = ["README.md", *(f"docs/{name}.md" for name in _DOCS.split())]


@pytest.fixture(scope="module")
def laptop(tmp_path_factory):
    with laptop_with_dev(tmp_path_factory.mktemp("laptop"), LATEST_RELEASE) as machine:
        imported = machine.run("python -c 'import traforetto; print(traforetto.__file__)'")
        assert imported.startswith(release_env(LATEST_RELEASE)["PYTHONPATH"])
        yield machine


@pytest.mark.parametrize("page", PAGES)
def test_a_page_can_be_followed_under_dev(laptop, page, tmp_path):
    laptop.open_terminal(tmp_path)
    laptop.run("export TRAFORETTO_URL=http://127.0.0.1:8080")
    follow_under_dev(page, laptop, LATEST_RELEASE)


def test_an_operator_can_follow_the_pages_from_a_secret_to_an_account(tmp_path):
    follow_operator_pages(tmp_path, LATEST_RELEASE)
