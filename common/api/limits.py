"""The API's fixed limits. Those that an operator can change are settings."""

KIB = 1024
MIB = 1024 * KIB

REQUEST_HEAD_BYTES = 64 * KIB
JSON_BODY_BYTES = 1 * MIB
EXEC_BODY_BYTES = 96 * MIB  # enough for 64 MiB of base64 stdin
COMMAND_BYTES = 4 * MIB  # the command with its environment
JSON_VALUES = 250_000  # more words than Linux gives a program
WEBSOCKET_FRAME_BYTES = 16 * MIB
BODY_SILENCE_SECONDS = 60
HEAD_SECONDS = 30

MAX_OPEN_REQUESTS = 2048  # of one client at one service, apart from streams
MAX_TTL_SECONDS = 48 * 3600
MAX_KEEP_SECONDS = 100 * 365 * 86400
MAX_WAIT_SECONDS = 60
MIN_MEMORY_MIB = 32
MAX_CPU = 255
MAX_ENV_ENTRIES = 1024
ENV_ENTRY_BYTES = 128 * KIB - 2  # a name and its value, without the `=` and the NUL that Linux counts
MAX_TAGS = 64
MAX_TAG_VALUE_CHARS = 512
MAX_PATH_CHARS = 4096
MAX_DIRECTORY_ENTRIES = 100_000
MAX_LIST_PAGE = 1000
LIST_PAGE_BYTES = 2 * MIB
MAX_PLACEMENT_HOPS = 3
MAX_MOUNTS = 32
MAX_INTERPRETERS = 64  # shells in one sandbox, and as many contexts
INTERPRETER_ENV_BYTES = 32 * KIB
MAX_VOLUMES = 256  # of one client
MAX_IMAGE_VERSIONS = 1000  # of one client on one worker, and as many cached steps again
IMAGE_CONFIG_BYTES = 96 * KIB
