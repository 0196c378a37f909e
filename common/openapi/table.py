"""Every public route of the controller and the worker, by topic."""

from traforetto.common import models
from traforetto.common.openapi import answers
from traforetto.common.openapi.operation import Operation

BYTES = "application/octet-stream"
_SANDBOX = "/sandboxes/{sandbox_id}"
_EXEC = _SANDBOX + "/exec/{exec_id}"
_SESSION = _SANDBOX + "/sessions/{session_id}"
_DRAIN = "/workers/{worker_id}/drain"
# What may go wrong in waking or moving a guest.
_GUEST = (409, 502, 504, 507)

_MOVES = {
    "hibernate": "Put a sandbox to sleep, with its processes where the driver can keep them",
    "wake": "Wake a hibernating sandbox",
    "stop": "End a sandbox's processes, keep its disk and free its capacity",
    "start": "Boot a stopped sandbox from its disk",
    "restart": "Stop and start a sandbox without giving up its capacity",
}

# fmt: off
TOPICS: dict[str, list[Operation]] = {
    "Sandboxes": [
        Operation("create_sandbox", "POST", "/sandboxes", "Create a sandbox", 201, models.Sandbox,
                  body=models.CreateRequest, errors=(307, 503, *_GUEST), idempotent=True,
                  description="The controller places it and redirects. The worker answers once it is ready."),
        Operation("list_sandboxes", "GET", "/sandboxes", "List the caller's sandboxes, oldest first",
                  200, models.SandboxPage, models.ListQuery, errors=(503,),
                  description="An admin sees everyone's. Each `tag` is `name:value`, and all must match."),
        Operation("get_sandbox", "GET", _SANDBOX, "Show a sandbox", 200, models.Sandbox),
        Operation("delete_sandbox", "DELETE", _SANDBOX, "Delete a sandbox, in any state", 204, errors=(507,)),
        Operation("renew_lease", "PATCH", _SANDBOX + "/lease", "Set the expiry to `ttl_seconds` from now",
                  200, models.Sandbox, models.LeaseQuery, errors=(507,)),
        Operation("get_stats", "GET", _SANDBOX + "/stats", "Show what a sandbox consumes, without waking it",
                  200, models.Stats, errors=(502, 504)),
        Operation("read_logs", "GET", _SANDBOX + "/logs", "Stream the main process's output",
                  200, "text/event-stream", models.LogsQuery,
                  description="One event for each line. If the process has ended, the last is an `exit` event "
                              'whose data is `{"exit_code": N}`. Reading does not wake the sandbox.'),
        Operation("create_token", "POST", _SANDBOX + "/tokens", "Make a short-lived token for this one sandbox",
                  201, models.SandboxToken, body=models.TokenRequest,
                  description="It is reusable, and cannot delete, renew, fork or make tokens."),
    ],
    "Lifecycle": [
        *(Operation(f"{action}_sandbox", "POST", f"{_SANDBOX}/{action}", summary, 200, models.Sandbox,
                    errors=(408, 413, *_GUEST)) for action, summary in _MOVES.items()),
        Operation("fork_sandbox", "POST", _SANDBOX + "/fork", "Create a sandbox from this one's disk",
                  201, models.Sandbox, body=models.ForkRequest, errors=_GUEST,
                  description="For `container` and `qemu`. Without `tags` the fork has its parent's."),
        Operation("open_session", "POST", _SANDBOX + "/sessions", "Keep a sandbox awake for a while",
                  201, models.Session, body=models.SessionRequest, errors=_GUEST),
        Operation("list_sessions", "GET", _SANDBOX + "/sessions", "List open sessions", 200, models.SessionList),
        Operation("get_session", "GET", _SESSION, "Show a session", 200, models.Session),
        Operation("close_session", "DELETE", _SESSION, "Close a session", 204, errors=(507,)),
    ],
    "Execs": [
        Operation("start_exec", "POST", _SANDBOX + "/exec", "Run a command", 202, answers.StartedExec,
                  models.ExecQuery, models.ExecRequest, errors=_GUEST, idempotent=True,
                  description="`wait` holds the answer up to that many seconds for the command's end."),
        Operation("get_exec", "GET", _EXEC, "Show an exec", 200, models.Exec),
        Operation("signal_exec", "DELETE", _EXEC, "Signal a command and its children",
                  204, None, models.SignalQuery),
        Operation("read_frames", "GET", _EXEC + "/frames", "Read a page of the frames after `cursor`",
                  200, answers.FramePage, models.FramesQuery, errors=(410,),
                  description="Waits up to `wait` seconds for the first. Reading consumes nothing."),
        Operation("write_stdin", "POST", _EXEC + "/stdin", "Write to an interactive exec's standard input",
                  204, None, models.StdinQuery, BYTES, errors=(409,)),
        Operation("exec_socket", "GET", _SANDBOX + "/exec/ws", "Run a command over a WebSocket",
                  101, None, models.SocketQuery, errors=_GUEST,
                  messages=(answers.ClientFrame, answers.WorkerFrame),
                  description="The client sends `ClientFrame` and the worker `WorkerFrame`, as JSON text. After "
                              "`exit` or `error` the socket closes with 1000. Leaving kills the command, unless "
                              "it has a `session`: then the same name reattaches."),
    ],
    "Files": [
        Operation("upload_file", "PUT", _SANDBOX + "/files", "Write a file, and make its parents",
                  201, models.Upload, models.UploadQuery, BYTES, errors=_GUEST,
                  description="A broken upload leaves the old file. A relative path starts at the user's home."),
        Operation("download_file", "GET", _SANDBOX + "/files", "Read a file",
                  200, BYTES, models.FileQuery, errors=_GUEST),
        Operation("remove_file", "DELETE", _SANDBOX + "/files", "Remove a file or a directory",
                  204, None, models.RemoveQuery, errors=_GUEST),
        Operation("list_directory", "GET", _SANDBOX + "/files/list", "List a directory",
                  200, models.Directory, models.DirectoryQuery, errors=(413, *_GUEST)),
    ],
    "Ports": [
        *(Operation(f"{method.lower()}_port", method, _SANDBOX + "/ports/{port}/{path}",
                    "Pass a request to the HTTP server on a port of the guest", "default", "*/*", errors=_GUEST,
                    description="Any method works, and so does a WebSocket. Query and body go as they are.")
          for method in ("GET", "POST", "PUT", "PATCH", "DELETE")),
        Operation("open_tunnel", "GET", _SANDBOX + "/tunnel", "Carry TCP to a port of the guest",
                  101, None, models.TunnelQuery, errors=_GUEST,
                  description="Binary messages hold the bytes, and an empty one ends its sender's direction."),
        Operation("open_ssh", "GET", _SANDBOX + "/ssh", "Carry SSH to the guest", 101, errors=_GUEST,
                  description="Binary messages hold the bytes. The token is the login."),
    ],
    "Operators": [
        Operation("list_workers", "GET", "/workers", "List workers with their capacity and warm pools",
                  200, models.WorkerList, access="operator"),
        Operation("drain_worker", "POST", _DRAIN, "Place no more sandboxes on a worker",
                  200, models.Worker, errors=(404,), access="operator"),
        Operation("resume_worker", "DELETE", _DRAIN, "Place sandboxes on a drained worker again",
                  200, models.Worker, errors=(404,), access="operator"),
        Operation("clean_up", "POST", "/cleanup", "Sweep expired sandboxes and stray guests now",
                  200, models.Cleanup, access="operator"),
        Operation("get_health", "GET", "/health", "Show the state of a service's components",
                  200, models.Health, access="anyone"),
        Operation("get_metrics", "GET", "/metrics", "Read a service's metrics in Prometheus's format",
                  200, "text/plain", access="anyone"),
        Operation("get_openapi", "GET", "/openapi.json", "Read this document",
                  200, "application/json", access="anyone"),
    ],
}
# fmt: on

OPERATIONS = [operation for operations in TOPICS.values() for operation in operations]
