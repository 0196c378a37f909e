"""A thin caller of the HTTP API, apart from the SDK, so that tests see the wire."""

import base64
from dataclasses import dataclass
from urllib.parse import urlencode

import httpx
from websockets.sync.client import connect

from tests.harness.transport import ThreadSafeTransport
from traforetto.common.auth.tokens import mint_token

SECRET = "a-test-secret-of-more-than-32-bytes-0123456789"


def token(client_id="alice", secret=SECRET, ttl=300, **claims):
    return mint_token(secret.encode(), "traforetto", "traforetto", client_id, ttl, **claims)


def bearer(*args, **claims):
    return {"Authorization": f"Bearer {token(*args, **claims)}"}


def error_of(response):
    """The status and the code, once the envelope is seen to be whole."""
    assert response.status_code >= 400, response.text
    error = response.json()["error"]
    assert error["message"] and error["request_id"]
    return response.status_code, error["code"]


def stream_of(frames, name):
    return b"".join(base64.b64decode(frame["data"]) for frame in frames if frame["type"] == name)


@dataclass
class Result:
    info: dict
    frames: list

    @property
    def stdout(self):
        return stream_of(self.frames, "stdout")

    @property
    def stderr(self):
        return stream_of(self.frames, "stderr")

    @property
    def text(self):
        return self.stdout.decode().strip()

    @property
    def code(self):
        return self.info["exit_code"]


_TRUST = httpx.create_ssl_context(trust_env=False)  # once, since loading certificates is slow


class Api:
    def __init__(self, url, client_id=None, secret=SECRET, verify=_TRUST, **claims):
        """With a `client_id`, each request gets a token of its own."""
        self.url = url
        self.headers = lambda: bearer(client_id, secret, **claims) if client_id else {}
        self.http = httpx.Client(
            follow_redirects=True, timeout=120, trust_env=False, transport=ThreadSafeTransport(verify)
        )

    def __call__(self, method, path, headers=None, **options):
        url = path if "://" in path else self.url + path
        return self.http.request(method, url, headers=self.headers() | (headers or {}), **options)

    def ok(self, method, path, **options):
        response = self(method, path, **options)
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response.json() if response.content else None

    def create(self, **body):
        return Box(self, self.ok("POST", "/sandboxes", json=body))


class Box:
    """One sandbox, reached through the controller. As a context manager it deletes itself."""

    def __init__(self, api, created):
        self.api = api
        self.created = created
        self.id = created["sandbox_id"]
        self.path = f"/sandboxes/{self.id}"

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self("DELETE")

    def __call__(self, method, route="", **options):
        return self.api(method, self.path + route, **options)

    def ok(self, method, route="", **options):
        return self.api.ok(method, self.path + route, **options)

    @property
    def state(self):
        return self.ok("GET")["state"]

    def start(self, command, **body):
        return self.ok("POST", "/exec", json={"command": command, **body})["exec_id"]

    def finish(self, exec_id, cursor=0):
        frames, done = [], False
        while not done:
            page = self.ok("GET", f"/exec/{exec_id}/frames", params={"cursor": cursor, "wait": 30})
            frames += page["frames"]
            cursor, done = page["next_cursor"], page["done"]
        return Result(self.ok("GET", f"/exec/{exec_id}"), frames)

    def run(self, command, **body):
        first = self.ok("POST", "/exec?wait=30", json={"command": command, **body})
        return Result(first, first["frames"]) if first["done"] else self.finish(first["exec_id"])

    def sh(self, command, **body):
        """The output of a command that has to succeed."""
        result = self.run(command, **body)
        assert result.code == 0, (result.info, result.stderr)
        return result.text

    def write(self, path, content, **params):
        return self.ok("PUT", "/files", params={"path": path, **params}, content=content)

    def read(self, path, **params):
        response = self("GET", "/files", params={"path": path, **params})
        assert response.status_code == 200, response.text
        return response.content

    def socket(self, route="/exec/ws", **query):
        """A WebSocket straight to the worker."""
        url = f"{self.created['url'].replace('http', 'ws', 1)}{route}?{urlencode(query, doseq=True)}"
        return connect(url, additional_headers=self.api.headers(), max_size=None, proxy=None, open_timeout=60)
