"""Every operation of the controller and the worker. The routes and the OpenAPI document are made from this."""

from traforetto.common.api import models, response_schemas, storage
from traforetto.common.api.operation import ANY_METHOD, Operation, Service
from traforetto.common.auth.callers import Scope
from traforetto.common.protocol import inventories, roster
from traforetto.common.protocol.fan_out import CLEANUP_PATH, LIST_PATH
from traforetto.common.protocol.heartbeats import HEARTBEAT_PATH
from traforetto.common.protocol.placement import PLACE_PATH

BYTES = "application/octet-stream"
_SANDBOX = "/sandboxes/{sandbox_id}"
_EXEC = _SANDBOX + "/exec/{exec_id}"
_SESSION = _SANDBOX + "/sessions/{session_id}"
_PREVIEWS = _SANDBOX + "/previews"
_PEERS = _SANDBOX + "/peers"
_SHELLS = _SANDBOX + "/shells"
_CONTEXTS = _SANDBOX + "/contexts"
_IMAGE = "/images/{image}"
_VOLUME = "/volumes/{volume}"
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
        Operation("create_sandbox", Scope.CREATE, "POST", "/sandboxes", "Create a sandbox", 201, models.Sandbox,
                  body=models.CreateRequest, errors=(307, 404, 503, *_GUEST), idempotent=True, both_services=True,
                  description="The controller places it and redirects. The worker answers once it is ready."),
        Operation("list_sandboxes", Scope.LIST, "GET", "/sandboxes", "List the caller's sandboxes, oldest first",
                  200, models.SandboxPage, models.ListQuery, errors=(503,),
                  description="An admin sees everyone's. Each `tag` is `name:value`, and all must match."),
        Operation("get_sandbox", Scope.READ, "GET", _SANDBOX, "Show a sandbox", 200, models.Sandbox),
        Operation("delete_sandbox", Scope.MANAGE, "DELETE", _SANDBOX, "Delete a sandbox, in any state",
                  204, errors=(507,)),
        Operation("renew_lease", Scope.MANAGE, "PATCH", _SANDBOX + "/lease",
                  "Set the expiry to `ttl_seconds` from now", 200, models.Sandbox, models.LeaseQuery, errors=(507,)),
        Operation("get_stats", Scope.READ, "GET", _SANDBOX + "/stats",
                  "Show what a sandbox consumes, without waking it", 200, models.Stats, errors=(502, 504), stream=True),
        Operation("read_logs", Scope.READ, "GET", _SANDBOX + "/logs", "Stream the main process's output",
                  200, "text/event-stream", models.LogsQuery, stream=True,
                  description="One event for each line. If the process has ended, the last is an `exit` event "
                              'whose data is `{"exit_code": N}`. Reading does not wake the sandbox.'),
        Operation("create_token", Scope.MANAGE, "POST", _SANDBOX + "/tokens",
                  "Make a short-lived token for this one sandbox", 201, models.SandboxToken, body=models.TokenRequest,
                  description="It is reusable, and cannot delete, renew, fork, change the network, or make tokens, "
                              "previews or images."),
    ],
    "Lifecycle": [
        *(Operation(f"{action}_sandbox", Scope.STATE, "POST", f"{_SANDBOX}/{action}", summary, 200, models.Sandbox,
                    body=models.RequestModel, errors=_GUEST) for action, summary in _MOVES.items()),
        Operation("fork_sandbox", Scope.MANAGE, "POST", _SANDBOX + "/fork", "Create a sandbox from this one's disk",
                  201, models.Sandbox, body=models.ForkRequest, errors=_GUEST,
                  description="For `container`, `qemu` and `cloud-hypervisor`. "
                              "Without `tags` the fork has its parent's."),
        Operation("open_session", Scope.STATE, "POST", _SANDBOX + "/sessions", "Keep a sandbox awake for a while",
                  201, models.Session, body=models.SessionRequest, errors=_GUEST, stream=True),
        Operation("list_sessions", Scope.READ, "GET", _SANDBOX + "/sessions", "List open sessions",
                  200, models.SessionList),
        Operation("get_session", Scope.READ, "GET", _SESSION, "Show a session", 200, models.Session),
        Operation("close_session", Scope.STATE, "DELETE", _SESSION, "Close a session", 204, errors=(507,)),
    ],
    "Execs": [
        Operation("start_exec", Scope.EXEC, "POST", _SANDBOX + "/exec", "Run a command", 202,
                  response_schemas.StartedExec,
                  models.ExecQuery, models.ExecRequest, errors=_GUEST, stream=True, idempotent=True,
                  description="`wait` holds the answer up to that many seconds for the command's end."),
        Operation("list_execs", Scope.EXEC, "GET", _SANDBOX + "/exec", "List the execs that are running",
                  200, models.ExecList),
        Operation("get_exec", Scope.EXEC, "GET", _EXEC, "Show an exec", 200, models.Exec),
        Operation("signal_exec", Scope.EXEC, "DELETE", _EXEC, "Signal a command and its children",
                  204, None, models.SignalQuery, stream=True),
        Operation("read_frames", Scope.EXEC, "GET", _EXEC + "/frames", "Read a page of the frames after `cursor`",
                  200, response_schemas.FramePage, models.FramesQuery, errors=(410,), stream=True,
                  description="Waits up to `wait` seconds for the first. Reading consumes nothing."),
        Operation("write_stdin", Scope.EXEC, "POST", _EXEC + "/stdin", "Write to an interactive exec's standard input",
                  204, None, models.StdinQuery, BYTES, errors=(409, 507), stream=True, idempotent=True),
        Operation("exec_socket", Scope.EXEC, "GET", _SANDBOX + "/exec/ws", "Run a command over a WebSocket",
                  101, None, models.SocketQuery, errors=_GUEST, stream=True,
                  messages=(response_schemas.ClientFrame, response_schemas.WorkerFrame),
                  description="The client sends `ClientFrame` and the worker `WorkerFrame`, as JSON text. After "
                              "`exit` or `error` the socket closes with 1000. Leaving kills the command, unless "
                              "it has a `session`: then the same name reattaches."),
    ],
    "Shells and code": [
        Operation("open_shell", Scope.EXEC, "POST", _SHELLS, "Open a shell that keeps its state between execs",
                  201, models.Shell, body=models.ShellRequest, errors=_GUEST, stream=True),
        Operation("list_shells", Scope.EXEC, "GET", _SHELLS, "List shells", 200, models.ShellList),
        Operation("close_shell", Scope.EXEC, "DELETE", _SHELLS + "/{shell_id}", "End a shell and its jobs",
                  204, errors=_GUEST, stream=True),
        Operation("run_code", Scope.EXEC, "POST", _SANDBOX + "/code", "Run code in a context that keeps its state",
                  202, response_schemas.StartedExec, models.ExecQuery, models.CodeRequest, errors=_GUEST, stream=True,
                  idempotent=True,
                  description="It is an exec whose `stdout` has a line of JSON for each event. INT interrupts it."),
        Operation("open_context", Scope.EXEC, "PUT", _CONTEXTS + "/{context}", "Start a context, or start it anew",
                  200, models.Context, body=models.ContextRequest, errors=_GUEST, stream=True),
        Operation("list_contexts", Scope.EXEC, "GET", _CONTEXTS, "List contexts", 200, models.ContextList),
        Operation("close_context", Scope.EXEC, "DELETE", _CONTEXTS + "/{context}", "End a context",
                  204, errors=_GUEST, stream=True),
    ],
    "Files": [
        Operation("upload_file", Scope.FILES, "PUT", _SANDBOX + "/files", "Write a file, and make its parents",
                  201, models.Upload, models.UploadQuery, BYTES, errors=_GUEST, stream=True,
                  description="A broken upload leaves the old file. A relative path starts at the user's home."),
        Operation("download_file", Scope.FILES, "GET", _SANDBOX + "/files", "Read a file",
                  200, BYTES, models.FileQuery, errors=_GUEST, stream=True),
        Operation("remove_file", Scope.FILES, "DELETE", _SANDBOX + "/files", "Remove a file or a directory",
                  204, None, models.RemoveQuery, errors=_GUEST, stream=True),
        Operation("list_directory", Scope.FILES, "GET", _SANDBOX + "/files/list", "List a directory",
                  200, models.Directory, models.DirectoryQuery, errors=(413, *_GUEST), stream=True),
        Operation("stat_file", Scope.FILES, "GET", _SANDBOX + "/files/stat", "Show a file, a directory or a link",
                  200, models.FileInfo, models.FileQuery, errors=_GUEST, stream=True),
        Operation("make_directory", Scope.FILES, "POST", _SANDBOX + "/files/mkdir", "Make a directory and its parents",
                  201, models.FileInfo, models.UploadQuery, errors=_GUEST, stream=True),
        Operation("move_file", Scope.FILES, "POST", _SANDBOX + "/files/move", "Move a file, a directory or a link",
                  200, models.FileInfo, models.MoveQuery, errors=_GUEST, stream=True),
        Operation("watch_directory", Scope.EXEC, "POST", _SANDBOX + "/files/watch", "Watch a directory for changes",
                  202, models.Exec, models.WatchQuery, errors=_GUEST, stream=True,
                  description="It is an exec whose `stdout` has a line of JSON for each change from now on."),
    ],
    "Network": [
        Operation("get_network", Scope.READ, "GET", _SANDBOX + "/network", "Show the policy, and its recent refusals",
                  200, models.NetworkReport),
        Operation("set_network", Scope.MANAGE, "PATCH", _SANDBOX + "/network", "Change the network policy",
                  200, models.Sandbox, body=models.NetworkRequest, errors=(409, 507),
                  description="Connections that it no longer allows are ended. "
                              "For `container`, `qemu` and `cloud-hypervisor`."),
    ],
    "Ports": [
        Operation("create_preview", Scope.MANAGE, "POST", _PREVIEWS, "Give a port an address with an origin of its own",
                  201, models.Preview, body=models.PreviewRequest, errors=(409, 507)),
        Operation("list_previews", Scope.MANAGE, "GET", _PREVIEWS, "List previews", 200, models.PreviewList),
        Operation("revoke_preview", Scope.MANAGE, "DELETE", _PREVIEWS + "/{preview_id}",
                  "End a preview, and its open connections", 204, errors=(507,)),
        Operation("add_peer", Scope.MANAGE, "POST", _PEERS, "Let a WireGuard key reach the sandbox's ports and SSH",
                  201, models.Peer, body=models.PeerRequest, errors=(409, 507),
                  description="It also takes the scope `sandbox:tunnels`. A key that is there gives its peer again."),
        Operation("list_peers", Scope.MANAGE, "GET", _PEERS, "List WireGuard peers", 200, models.PeerList),
        Operation("revoke_peer", Scope.MANAGE, "DELETE", _PEERS + "/{peer_id}",
                  "End a peer, and its open connections", 204, errors=(507,)),
        Operation("proxy_port", Scope.PORTS, ANY_METHOD, _SANDBOX + "/ports/{port}/{path}",
                  "Pass a request to the HTTP server on a port of the guest", "default", "*/*",
                  errors=_GUEST, stream=True,
                  description="Any method works, and so does a WebSocket. Query and body go as they are."),
        Operation("open_tunnel", Scope.TUNNELS, "GET", _SANDBOX + "/tunnel", "Carry TCP to a port of the guest",
                  101, None, models.TunnelQuery, errors=_GUEST, stream=True,
                  description="Binary messages hold the bytes, and an empty one ends its sender's direction."),
        Operation("open_ssh", Scope.TUNNELS, "GET", _SANDBOX + "/ssh", "Carry SSH to the guest", 101,
                  errors=_GUEST, stream=True,
                  description="Binary messages hold the bytes. The token is the login."),
    ],
    "Images": [
        Operation("create_snapshot", Scope.MANAGE, "POST", _SANDBOX + "/snapshots", "Save a sandbox as an image",
                  201, storage.SavedImage, body=storage.SnapshotRequest, errors=_GUEST,
                  description="For `container`, `qemu` and `cloud-hypervisor`. "
                              "The sandbox runs on. Its `env` and volumes are left out."),
        Operation("get_sandbox_image", Scope.READ, "GET", _SANDBOX + "/image", "Show what a sandbox came from",
                  200, storage.SandboxImage, errors=(502,)),
        Operation("list_images", Scope.IMAGES, "GET", "/images", "List every version of the caller's saved images",
                  200, storage.ImageList, errors=(502, 503)),
        Operation("get_image", Scope.IMAGES, "GET", _IMAGE, "Show a saved image",
                  200, storage.SavedImage, errors=(404, 502, 503)),
        Operation("delete_image", Scope.IMAGES, "DELETE", _IMAGE, "Delete one version of a saved image, or all",
                  204, errors=(404, 502, 503), description="Sandboxes that came from it go on."),
    ],
    "Volumes": [
        Operation("create_volume", Scope.VOLUMES, "POST", "/volumes", "Create a volume",
                  201, storage.Volume, body=storage.VolumeRequest, errors=(409, 503, 507)),
        Operation("list_volumes", Scope.VOLUMES, "GET", "/volumes", "List the caller's volumes",
                  200, storage.VolumeList, errors=(503,)),
        Operation("get_volume", Scope.VOLUMES, "GET", _VOLUME, "Show a volume", 200, storage.Volume, errors=(404, 503)),
        Operation("delete_volume", Scope.VOLUMES, "DELETE", _VOLUME, "Delete a volume that no sandbox has",
                  204, errors=(404, 409, 503)),
    ],
    "Operators": [
        Operation("list_workers", Scope.OPERATE, "GET", "/workers", "List workers with their capacity and warm pools",
                  200, models.WorkerList),
        Operation("drain_worker", Scope.OPERATE, "POST", _DRAIN, "Place no more sandboxes on a worker",
                  200, models.Worker, errors=(404,)),
        Operation("resume_worker", Scope.OPERATE, "DELETE", _DRAIN, "Place sandboxes on a drained worker again",
                  200, models.Worker, errors=(404,)),
        Operation("retire_worker", Scope.OPERATE, "POST", "/workers/{worker_id}/retire",
                  "Declare a missing worker gone for good", 204, errors=(404, 409, 503),
                  description="Requests stop waiting for it, and the names of its volumes and images are freed."),
        Operation("clean_up", Scope.OPERATE, "POST", "/cleanup", "Sweep expired sandboxes and stray guests now",
                  200, models.Cleanup),
        Operation("get_health", Scope.PUBLIC, "GET", "/health", "Show the state of a service's components",
                  200, models.Health, both_services=True),
        Operation("get_metrics", Scope.PUBLIC, "GET", "/metrics", "Read a service's metrics in Prometheus's format",
                  200, "text/plain", both_services=True),
        Operation("get_openapi", Scope.PUBLIC, "GET", "/openapi.json", "Read this document",
                  200, "application/json", both_services=True),
    ],
}
_BETWEEN_SERVICES = [
    Operation("ingest_heartbeat", Scope.REPORT, "POST", HEARTBEAT_PATH, "Take a worker's report"),
    Operation("place_for_worker", Scope.REPORT, "POST", PLACE_PATH, "Place a fork, or a create once more"),
    Operation("list_for_controller", Scope.QUERY, "POST", LIST_PATH, "List one worker's sandboxes"),
    Operation("clean_up_for_controller", Scope.QUERY, "POST", CLEANUP_PATH, "Sweep one worker"),
    Operation("permit_save", Scope.REPORT, "POST", inventories.SAVE_PATH, "Let a worker write an image or a volume"),
    Operation("sync_roster", Scope.QUERY, "POST", roster.SYNC_ROSTER_PATH, "Have a worker fetch the roster now"),
    Operation("show_held_image", Scope.QUERY, "POST", inventories.SHOW_IMAGE_PATH, "Show an image, here or pushed"),
    Operation("list_pushed_images", Scope.QUERY, "POST", inventories.LIST_IMAGES_PATH, "List the registry's images"),
    Operation("delete_held_image", Scope.QUERY, "POST", inventories.DELETE_IMAGE_PATH, "Delete an image"),
    Operation("make_volume", Scope.QUERY, "POST", inventories.MAKE_VOLUME_PATH, "Make a volume"),
    Operation("measure_volume", Scope.QUERY, "POST", inventories.MEASURE_VOLUME_PATH, "Measure a volume"),
    Operation("delete_held_volume", Scope.QUERY, "POST", inventories.DELETE_VOLUME_PATH, "Delete a volume"),
]
# fmt: on


def operations_of(service: Service) -> list[Operation]:
    """Creates, execs and heartbeats come first, since routes are tried in order and they are the busiest."""
    public = [operation for operations in TOPICS.values() for operation in operations]
    served = [operation for operation in (*public, *_BETWEEN_SERVICES) if operation.served_by(service)]
    busiest = ("start_exec", "create_sandbox", "ingest_heartbeat")
    return sorted(served, key=lambda operation: operation.name not in busiest)
