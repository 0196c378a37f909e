import pytest

from tests.harness.vm_image import vm_images_dir


@pytest.fixture(scope="session")
def images_dir():
    return vm_images_dir()
