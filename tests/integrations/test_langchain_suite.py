"""LangChain's own suite for sandbox backends, on a real sandbox."""

import pytest
from langchain_tests.integration_tests import SandboxIntegrationTests

from traforetto import Sandbox
from traforetto.integrations.langchain import TraforettoSandbox

ABSOLUTE = "deepagents' glob gives absolute paths, and the suite expects relative ones"
DISAGREE_WITH_DEEPAGENTS = {
    "test_glob": ABSOLUTE,
    "test_glob_basic_pattern": ABSOLUTE,
    "test_glob_hidden_files_explicitly": ABSOLUTE,
    "test_glob_with_character_class": ABSOLUTE,
    "test_glob_with_question_mark": ABSOLUTE,
    "test_glob_with_directories": "deepagents' glob gives files only, and the suite expects folders too",
    "test_write_existing_file_fails": "deepagents' write replaces a file, and the suite expects an error",
}


@pytest.fixture(autouse=True)
def known_failures(request):
    if reason := DISAGREE_WITH_DEEPAGENTS.get(request.node.originalname):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError))


class TestTraforettoSandbox(SandboxIntegrationTests):
    @pytest.fixture(scope="class")
    @classmethod
    def sandbox(cls, client):
        with Sandbox.create(client=client) as box:
            yield TraforettoSandbox(box)
