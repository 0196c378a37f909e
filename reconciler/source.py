"""Parses the repository and branch that a reconciler follows, and keeps a URL's credentials apart from it."""

import hashlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from traforetto.common.telemetry.redaction import without_secrets

_SCHEMES = ("https", "http", "ssh", "git", "file")
_SCP = re.compile(r"(\w[\w.-]*@)?(\w[\w.-]*|\[[0-9A-Fa-f:]+\]):([^-:].*)")
_HOST = re.compile(r"(\w[\w.-]*@)?(\w[\w.-]*|\[[0-9A-Fa-f:]+\])(:[0-9]{1,5})?")
_BAD_BRANCH = re.compile(r"^[-/.]|[/.]$|\.\.|//|/\.|@\{|\.lock(/|$)|[ ~^:?*\[\\]")
_USERINFO = re.compile(r"(?<=://)[^/\s]{1,2000}@")
_EXAMPLES = (
    "must be a path, or a URL such as https://example.org/team/fleet.git or git@example.org:team/fleet.git"
)


@dataclass(frozen=True)
class GitSource:
    url: str  # safe to show
    branch: str
    canonical_name: str  # the same however the URL is spelt
    login: tuple[str, str] | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, location: str, branch: str) -> "GitSource":
        """Parse a path or a Git URL. A ValueError does not repeat it, since it may hold a password."""
        location, branch = location.strip(), checked_branch(branch)
        if not location or not location.isprintable() or re.match(r"-|[\w+.-]*::", location):
            raise ValueError(_EXAMPLES)
        if "://" in location:
            return cls._of_url(location, branch)
        if scp := _SCP.fullmatch(location):
            if "@" in scp[3]:  # user:password@host/path, which git would take for a host called user
                raise ValueError(_EXAMPLES)
            return cls(location, branch, _remote_name(scp[2], scp[3]))
        return cls._of_path(location, branch)

    @property
    def is_local(self) -> bool:
        return self.url.startswith("/")

    def owner(self, scope: str) -> str:
        """The owner tag of its sandboxes. `scope` sets apart those who follow what only looks like one branch."""
        return owner_of(scope, self.canonical_name, self.branch)

    @classmethod
    def _of_path(cls, path: str, branch: str) -> "GitSource":
        # Links are kept, so that one which is moved from release to release stays one repository.
        path = os.path.abspath(os.path.expanduser(path))
        return cls(path, branch, path.removesuffix("/.git"))

    @classmethod
    def _of_url(cls, location: str, branch: str) -> "GitSource":
        try:
            parts = urlsplit(location)
        except ValueError:
            raise ValueError(_EXAMPLES) from None
        if parts.scheme not in _SCHEMES:
            raise ValueError(_EXAMPLES)
        if parts.scheme == "file":
            return cls._of_path(unquote(parts.path), branch)
        host, login = parts.netloc, None
        if parts.scheme in ("http", "https") and parts.username is not None:
            host, login = host.rpartition("@")[2], (unquote(parts.username), unquote(parts.password or ""))
        # A raw / ? or # in a password would leave some of it in the rest, which is shown.
        plain = not set(location) & set("?#") and "@" not in parts.path and "".join(login or ()).isprintable()
        if not plain or not _HOST.fullmatch(host):
            raise ValueError(f"{_EXAMPLES}; percent-encode any of / ? # @ in a password or a path")
        canonical_name = _remote_name(host.rpartition("@")[2], parts.path)
        return cls(f"{parts.scheme}://{host}{parts.path}", branch, canonical_name, login)


def checked_branch(branch: str) -> str:
    branch = branch.strip().removeprefix("refs/heads/")
    if not 0 < len(branch) <= 255 or not branch.isprintable() or _BAD_BRANCH.search(branch):
        raise ValueError("must be the name of a branch, such as main")
    return branch


def owner_of(*names: str) -> str:
    """An owner tag. It must stay the same in every release, or an upgrade would replace every sandbox."""
    return hashlib.sha256("\0".join(names).encode(errors="surrogateescape")).hexdigest()[:20]


def redacted(text: str, secrets: Iterable[str]) -> str:
    return _USERINFO.sub("", without_secrets(text, secrets, "[hidden]"))


def _remote_name(host: str, path: str) -> str:
    return f"{host.lower()}/{path.strip('/').removesuffix('.git')}"
