"""Keeps known secrets out of text that is stored or shown.

A program that prints a secret by accident often quotes, wraps, trims, encodes or cuts it. So, apart from a secret's
usual spellings, this compares skeletons: a text's ASCII letters and digits, without its escapes and punctuation.
A program that disguises a secret on purpose is not stopped.
"""

import base64
import html
import json
import re
from collections.abc import Iterable, Iterator
from urllib.parse import quote, quote_plus

_Span = tuple[int, int]

_SHORTEST_SECRET = 4  # the gaps left by a shorter one would spell it
_SHORTEST_SKELETON = 8  # a shorter one turns up by chance, across words
_FRAGMENT = 12  # this much of a skeleton is hidden wherever it appears
_BLOCK = _FRAGMENT // 2  # every fragment holds a whole block that starts at a multiple of this
_ESCAPE = re.compile(
    r"\\+(?:x[0-9A-Fa-f]{2}|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8}|[bfnrtv])|%(?:25)*[0-9A-Fa-f]{2}|&#?\w{1,8};"
)
_PUNCTUATION = bytes(code for code in range(128) if not chr(code).isalnum())
_LETTER_OR_DIGIT = re.compile(r"[A-Za-z0-9]")
_URL_PASSWORD = re.compile(r"://[^\s:/@]*:([^\s/@]+)@")


def without_secrets(text: str, secrets: Iterable[str], mark: str) -> str:
    """Replace each secret with `mark`, also where it is quoted, trimmed, encoded or only partly there."""
    hidden = {one for one in secrets if len(one) >= _SHORTEST_SECRET}
    if not text or not hidden:
        return text
    spans = [span for spelling in _spellings(hidden) for span in _occurrences(text, spelling)]
    skeletons = _skeletons(hidden)
    for view in {text, _blank_escapes(text)}:
        spans += _skeleton_spans(view, skeletons)
    parts, done = list[str](), 0
    for start, end in sorted(spans):
        if start >= done:
            parts += [text[done:start], mark]
        done = max(done, end)
    return "".join(parts) + text[done:]


def _spellings(secrets: set[str]) -> set[str]:
    """The exact forms of each secret, of each of its lines, and of the password in a URL."""
    pieces = {
        piece
        for secret in secrets
        for piece in (secret, secret.strip(), *_lines(secret), *_URL_PASSWORD.findall(secret))
        if len(piece) >= _SHORTEST_SECRET
    }
    found = set(pieces)
    for piece in pieces:
        if not (piece.isascii() and piece.isalnum()):
            data = piece.encode(errors="replace")
            found |= {repr(piece)[1:-1], ascii(piece)[1:-1], repr(data)[2:-1], html.escape(piece)}
            found |= {json.dumps(piece)[1:-1], json.dumps(piece, ensure_ascii=False)[1:-1]}
            found |= {quote(data), quote(data, safe=""), quote(data, safe="!'()*"), quote_plus(data)}
    return found


def _lines(secret: str) -> Iterator[str]:
    """A secret's lines that are too short, or too far from ASCII, to be found by their skeleton."""
    return (line.strip() for line in secret.splitlines()[:100] if len(_skeleton(line)) < _FRAGMENT)


def _skeletons(secrets: set[str]) -> set[str]:
    """The skeletons of each secret as it is, in hex, and in base64 at each offset in a longer value."""
    forms = set[str]()
    for secret in secrets:
        data = secret.strip().encode(errors="replace")
        forms |= {secret, _blank_escapes(secret), data.hex(), base64.b64encode(data).decode()}
        for offset in range(3):
            whole_groups = data[offset : len(data) - (len(data) - offset) % 3]
            forms.add(base64.b64encode(whole_groups).decode())
    return {skeleton for form in forms if len(skeleton := _skeleton(form)) >= _SHORTEST_SKELETON}


def _skeleton_spans(text: str, skeletons: set[str]) -> list[_Span]:
    """Where `text` has a short skeleton whole, or a fragment of a longer one."""
    letters = _skeleton(text)
    blocks = set(_windows(letters, _BLOCK))
    found, fragments = list[_Span](), set[str]()
    for skeleton in skeletons:
        if blocks.isdisjoint(_windows(skeleton, _BLOCK, step=_BLOCK)):
            continue
        if len(skeleton) < _FRAGMENT:
            found += _occurrences(letters, skeleton)
        else:
            fragments.update(_windows(skeleton, _FRAGMENT))
    if fragments:
        found += [
            (at, at + _FRAGMENT) for at, one in enumerate(_windows(letters, _FRAGMENT)) if one in fragments
        ]
    if not found:
        return []
    positions = [match.start() for match in _LETTER_OR_DIGIT.finditer(text)]
    return [(positions[start], positions[end - 1] + 1) for start, end in found]


def _skeleton(text: str) -> str:
    return text.encode("ascii", "ignore").translate(None, _PUNCTUATION).decode()


def _blank_escapes(text: str) -> str:
    """Replace escapes with spaces, so that every other character keeps its position."""
    return _ESCAPE.sub(lambda match: " " * len(match[0]), text)


def _windows(text: str, size: int, step: int = 1) -> Iterator[str]:
    return (text[at : at + size] for at in range(0, len(text) - size + 1, step))


def _occurrences(text: str, wanted: str) -> Iterator[_Span]:
    end = 0
    while (start := text.find(wanted, end)) >= 0:
        end = start + len(wanted)
        yield start, end
