"""The private parts of libraries that the source rests on. A failure here names the file to bring up to date."""

import inspect
import tarfile

import jwt
import pytest
import uvicorn
import websockets.http11
from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware
from opentelemetry.instrumentation.starlette import StarletteInstrumentor
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.protocol import Protocol
from websockets.streams import StreamReader

PARTS = {
    "common/http/serving/uvicorn_internals.py": {
        HttpToolsProtocol: [
            "self.pipeline",
            "self.url",
            "self.send_400_response(",
            "def on_headers_complete(",
            "def on_body(",
            "self.transport.set_protocol(",
            "app_state=self.app_state",
            "self.cycle.response_complete",
            "self.cycle.message_event.set()",
            "self.server_state.default_headers",
            "self.flow = FlowControl(",
        ],
        WebSocketsSansIOProtocol: ["self.conn = ", "self.frames", "self.writable", "self.handle_ping("],
        uvicorn.Server: ["self.capture_signals("],
        Protocol: ["self.reader = StreamReader()"],
        StreamReader: ["self.buffer = bytearray()"],
        websockets.http11: ["read_line(MAX_LINE_LENGTH"],
    },
    "common/telemetry/tracing.py": {
        StarletteInstrumentor: ["app.add_middleware("],
        OpenTelemetryMiddleware: ["exclude_spans", "http_capture_headers_sanitize_fields"],
    },
    "common/auth/tokens.py": {jwt.PyJWK: ["self.Algorithm = "]},
    "client/archive.py": {tarfile.TarInfo: ["def _proc_member(", "obj._proc_member("]},
}


@pytest.mark.parametrize("user", PARTS)
def test_they_are_where_they_were(user):
    gone = [
        (owner, part)
        for owner, parts in PARTS[user].items()
        for part in parts
        if part not in inspect.getsource(owner)
    ]
    assert not gone
