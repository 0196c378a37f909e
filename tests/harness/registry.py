"""Debian's docker-registry on loopback: open, with a password, behind a token service, or as Docker Hub is."""

import base64
import json
import subprocess
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import httpx
import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.harness.cluster import free_port
from tests.harness.tools import need
from tests.harness.waiting import eventually
from tests.worker.drivers.container.image_building import write_archive

LOGIN = base64.b64encode(b"worker:test-password").decode()
_BCRYPT = "$2y$04$6dJD1CX0oGRIw8MnA5y.L.IvDRRKBo/yXpaiitQo8DK/M2Dayo4D."  # of that password


class Registry:
    def __init__(self, folder, login=None, deletes=True, host=None):
        self.folder, self.host, self._tokens = folder, host or f"127.0.0.1:{free_port()}", None
        self.default_privacy = "public"  # for "docker hub"
        storage = {"filesystem": {"rootdirectory": str(folder / "data")}, "delete": {"enabled": deletes}}
        config = {"version": "0.1", "storage": storage, "http": {"addr": self.host}}
        if login == "password":
            (folder / "htpasswd").write_text(f"worker:{_BCRYPT}\n")
            config["auth"] = {"htpasswd": {"realm": "test", "path": str(folder / "htpasswd")}}
        elif login in ("token", "docker hub"):
            self._tokens = _token_service(
                folder / "tokens.pem", self._is_public if login == "docker hub" else None
            )
            realm = f"http://127.0.0.1:{self._tokens.server_port}/token"
            trust = {"service": "test", "issuer": "test", "rootcertbundle": str(folder / "tokens.pem")}
            config["auth"] = {"token": {"realm": realm, **trust}}
        (folder / "config").write_text(json.dumps(config))
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.stop()
        if self._tokens:
            self._tokens.shutdown()
            self._tokens.server_close()

    def start(self):
        command = [need("docker-registry", "docker-registry"), "serve", self.folder / "config"]
        with (self.folder / "access").open("a") as access:
            self.process = subprocess.Popen(command, stdout=access, stderr=subprocess.DEVNULL)
        eventually(self.answers)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def answers(self):
        with suppress(httpx.TransportError):
            return httpx.get(f"http://{self.host}/v2/", trust_env=False).status_code in (200, 401)

    def _is_public(self, repository):
        """Docker Hub makes a repository at its first push. Until then, a stranger is refused as by a private one."""
        made = self.folder / "data/docker/registry/v2/repositories" / repository / "_manifests"
        return made.exists() and self.default_privacy == "public"

    def auth_file(self):
        (self.folder / "auth.json").write_text(json.dumps({"auths": {self.host: {"auth": LOGIN}}}))
        return str(self.folder / "auth.json")

    def push(self, name, *builds):
        archive = write_archive(self.folder / "pushed.tar", *builds, for_skopeo=True)
        copy("--all", "--dest-tls-verify=false", f"oci-archive:{archive}", f"docker://{self.host}/{name}")
        return f"{self.host}/{name}"

    def requests(self, method, part):
        lines = (self.folder / "access").read_text().splitlines()
        return [line for line in lines if f'"{method}' in line and part in line]

    def downloads(self):
        return self.requests("GET", "/blobs/")


def copy(*words):
    subprocess.run([need("skopeo", "skopeo"), "copy", "--quiet", *words], check=True)


def _token_service(certificate_file, is_public):
    """It grants whatever is asked for to whoever has the login. With `is_public`, a stranger gets a token too."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "tokens")])
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now - timedelta(days=1), now + timedelta(days=1)
    ).sign(key, hashes.SHA256())
    certificate_file.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    chain = [base64.b64encode(certificate.public_bytes(serialization.Encoding.DER)).decode()]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            scopes = [scope.split(":") for scope in parse_qs(urlsplit(self.path).query).get("scope", [])]
            access = [
                {"type": kind, "name": what, "actions": rights.split(",")} for kind, what, rights in scopes
            ]
            allowed = self.headers["authorization"] == f"Basic {LOGIN}"
            if is_public and "authorization" not in self.headers:
                allowed, access = (
                    True,
                    [one | {"actions": ["pull"]} for one in access if is_public(one["name"])],
                )
            claims = {"iss": "test", "aud": "test", "exp": int(time.time()) + 300, "access": access}
            self.send_response(200 if allowed else 401)
            self.end_headers()
            if allowed:
                self.wfile.write(
                    json.dumps({"token": jwt.encode(claims, key, "ES256", {"x5c": chain})}).encode()
                )

        def log_message(self, *words):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server
