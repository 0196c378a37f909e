from traforetto import Sandbox
from traforetto.integrations.langchain import TraforettoSandbox


def test_output_keeps_its_order_and_a_timeout_is_told_to_the_model(client):
    with Sandbox.create(client=client) as box:
        backend = TraforettoSandbox(box, timeout_seconds=1)
        assert backend.execute("echo a; echo b >&2; python -c 'print(3)'", timeout=0).output == "a\nb\n3\n"
        slow = backend.execute("sleep 100")
        assert (slow.exit_code, slow.output.strip()) == (124, "The command timed out after 1 s.")
