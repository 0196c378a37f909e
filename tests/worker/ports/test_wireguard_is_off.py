from tests.harness.api import error_of


def test_a_worker_with_no_port_takes_no_peer(box):
    refused = box("POST", "/peers", json={"public_key": "A" * 43 + "="})
    assert error_of(refused)[1] == "unsupported" and "wireguard_port" in refused.text
