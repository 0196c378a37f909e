"""What a Compose file forbids its service is followed or refused, and never passed over."""

import pytest

from traforetto.integrations._compose import of_file

pytestmark = pytest.mark.quick


PLAIN = "services: {a: {image: host}}\n"


def read(folder, text):
    (folder / "compose.yaml").write_text(text)
    return of_file(str(folder / "compose.yaml"), {"CLOSED": "true"})


@pytest.mark.parametrize(
    "text",
    [
        PLAIN + "networks: {default: {internal: true}}",
        PLAIN + "networks: {default: {internal: 'true', driver: bridge}}",
        PLAIN + "networks: {default: {internal: '${CLOSED}'}}",
        PLAIN + "x-closed: &closed {internal: yes}\nnetworks: {default: {<<: *closed, name: mine}}",
        "services: {a: {networks: [b, c]}}\nnetworks: {b: &b {internal: true}, c: *b, unused: {}}",
        "services: {a: {networks: {b: {aliases: [db]}}}}\nnetworks: {b: {internal: true}}",
        "services: {a: {networks: []}}\nnetworks: {default: {internal: true}}",
        "x-base: &base {network_mode: none}\nservices: {a: {<<: *base}}",
    ],
)
def test_a_service_with_only_internal_networks_has_no_way_out(tmp_path, text):
    assert read(tmp_path, text).create["network"] == "none"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN + "networks: {default: {internal: 'false'}, unused: {internal: true}}",
        "services: {a: {networks: [b, default]}}\nnetworks: {b: {internal: true}}",
        "services: {a: {network_mode: bridge}}\nnetworks: {default: {internal: true}}",
    ],
)
def test_a_service_with_one_open_network_has_the_usual_policy(tmp_path, text):
    assert read(tmp_path, text).create["network"] is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN + "networks: {default: {external: true}}", "networks.default.external"),
        (PLAIN + "networks: {default: {driver: none}}", "networks.default.driver"),
        (PLAIN + "networks: {default: {driver_opts: {masquerade: 'false'}}}", "networks.default.driver_opts"),
        (PLAIN + "networks: {default: {internal: perhaps}}", "must be true or false"),
        (PLAIN + "networks: {default: internal}", "networks.default must be a mapping"),
        (PLAIN + "include: [networks.yaml]", "include"),
        ("services: {a: {networks: [b]}}", "network b"),
        ("services: {a: {network_mode: bridge, networks: [default]}}", "not both"),
        ("services: {a: {deploy: {resources: {limits: {pids: 10}}}}}", "limits.pids"),
    ],
)
def test_a_restriction_that_cannot_be_followed_is_refused_by_name(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text)
