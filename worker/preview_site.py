"""Makes and parses the host names of previews. A preview is a public link to a port, with its secret in the name."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator

from traforetto.common.auth.origins import is_loopback

SECRET_CHARS = 26  # 130 bits of base32
_PATTERN = re.compile(r"(https?)://\*((?:[a-z0-9-]{1,36})?(?:\.[a-z0-9-]{1,63})+)\.?(:[0-9]{1,5})?")


def _checked(pattern: str) -> str:
    pattern = pattern.strip().lower().rstrip("/")
    if not _PATTERN.fullmatch(pattern):
        raise ValueError(
            "must be a URL with a * at the start of its host, such as https://*.w1.preview.example"
        )
    return pattern


PreviewPattern = Annotated[str, AfterValidator(_checked)]


class PreviewSite:
    def __init__(self, pattern: str) -> None:
        found = _PATTERN.fullmatch(pattern)
        assert found is not None
        self.scheme, self._ending, self._port = found[1], found[2], found[3] or ""
        self._host = re.compile(
            rf"([a-z2-7]{{{SECRET_CHARS}}}){re.escape(self._ending)}\.?(:[0-9]+)?".encode()
        )

    @classmethod
    def of_worker(cls, pattern: str | None, worker_url: str) -> "PreviewSite | None":
        """The worker's site, if any. Only one on loopback defaults to .localhost, which no other machine can use."""
        parts = urlsplit(worker_url)
        if pattern is None and is_loopback(parts.hostname or ""):
            pattern = f"{parts.scheme}://*.localhost" + (f":{parts.port}" if parts.port else "")
        return None if pattern is None else cls(pattern)

    @property
    def guest_env(self) -> dict[str, str]:
        """Variables for guests. Without one, Vite refuses a Host that is not under .localhost."""
        domain = self._ending[self._ending.index(".") :]
        return {} if domain == ".localhost" else {"__VITE_ADDITIONAL_SERVER_ALLOWED_HOSTS": domain}

    def url_for(self, secret: str) -> str:
        return f"{self.scheme}://{secret}{self._ending}{self._port}/"

    def secret_in(self, host: bytes) -> str | None:
        found = self._host.fullmatch(host.lower())
        return found[1].decode() if found else None
