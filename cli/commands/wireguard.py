"""`traforetto wireguard`."""

from base64 import b64encode

import click
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from traforetto.cli.printing import print_table, time_since
from traforetto.cli.remote import find_sandbox, sandbox_argument

_CONFIG = """# The sandbox is {peer.sandbox_address}.
# To end this: traforetto wireguard {sandbox} --revoke {peer.peer_id}
[Interface]
PrivateKey = {private_key}
Address = {peer.address}/32

[Peer]
PublicKey = {peer.worker_public_key}
Endpoint = {peer.endpoint}
AllowedIPs = {peer.sandbox_address}/32
PersistentKeepalive = 25"""


@click.command()
@sandbox_argument()
@click.option("--list", "listing", is_flag=True, help="List its peers.")
@click.option("--revoke", metavar="ID", help="End this peer.")
def wireguard(sandbox: str, listing: bool, revoke: str | None) -> None:
    """Print a WireGuard configuration, with which this machine reaches the sandbox's TCP ports and SSH."""
    if listing and revoke is not None:
        raise click.UsageError("give --list or --revoke, not both")
    box = find_sandbox(sandbox)
    if revoke is not None:
        box.revoke_peer(revoke)
    elif listing:
        rows = [
            (one.peer_id, one.sandbox_address, time_since(one.created_at), one.public_key)
            for one in box.peers()
        ]
        print_table([("ID", "SANDBOX AT", "AGE", "PUBLIC KEY"), *rows])
    else:
        key = X25519PrivateKey.generate()
        peer = box.add_peer(b64encode(key.public_key().public_bytes_raw()).decode())
        private_key = b64encode(key.private_bytes_raw()).decode()
        click.echo(_CONFIG.format(peer=peer, sandbox=box.id, private_key=private_key))
