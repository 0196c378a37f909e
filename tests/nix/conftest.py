import pytest

from tests.harness.nix import Nix


@pytest.fixture
def nix(tmp_path_factory, monkeypatch):
    inputs = tmp_path_factory.mktemp("inputs")
    made = Nix(tmp_path_factory.mktemp("nix"), inputs)
    made.inputs = inputs
    for name, value in made.env.items():
        monkeypatch.setenv(name, value)
    return made
