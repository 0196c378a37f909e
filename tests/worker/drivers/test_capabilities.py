import pytest

from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.catalog import DriverSettings, build_drivers

pytestmark = pytest.mark.quick


METHODS_BY_FLAG = {
    "can_hibernate": ["hibernate", "wake"],
    "can_fork": ["fork"],
    "can_save": ["save"],
    "can_mount": ["mount"],
    "can_shrink": ["shrink"],
    "can_set_network": ["set_network"],
    "keeps_volumes": ["drop_claim"],
    "measures_usage": ["measure"],
    "limits_writes": ["disk_image", "refuse_writes", "report_overrun"],
    "caches_images": ["cached_images", "evict_image"],
    "pauses_when_full": ["resume_if_space"],
    "externally_scheduled": ["is_up", "waiting_for_capacity"],
}


@pytest.mark.parametrize("flag", METHODS_BY_FLAG)
def test_a_driver_sets_a_flag_exactly_if_it_overrides_the_methods(flag, tmp_path):
    drivers = build_drivers(DriverSettings(kubernetes_network_policies=True), tmp_path, "test")
    for name, driver in drivers.items():
        for method in METHODS_BY_FLAG[flag]:
            overrides = getattr(type(driver), method) is not getattr(Driver, method)
            assert getattr(driver.capabilities, flag) == overrides, (name, method)
