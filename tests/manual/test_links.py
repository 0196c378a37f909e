import os

import pytest

from tests.manual.pages import PAGES, ROOT, anchors_of, links_of

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("page", PAGES)
def test_each_link_leads_to_a_file_and_to_its_heading(page):
    broken = []
    for link in links_of(page):
        if not link.startswith(("http://", "https://")):
            path, _, anchor = link.partition("#")
            target = os.path.normpath(os.path.join(os.path.dirname(page), path)) if path else page
            if not (ROOT / target).exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(link)
    assert not broken


def test_the_readme_names_each_page():
    assert not set(PAGES[1:]) - set(links_of("README.md"))
