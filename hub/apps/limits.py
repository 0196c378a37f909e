"""The limits of one app, as docs/functions.md states them."""

from traforetto.common.api.limits import KIB, MIB

FUNCTIONS = 500
ROUTES = 1000
HOSTS = 100
TRIGGERS = 100
SECRETS = 64
SECRET_BYTES = 8 * KIB
SOURCE_BYTES = 512 * KIB
VERSIONS = 100  # of one function
TIMEOUT_SECONDS = 900
BODY_BYTES = 6 * MIB  # of a request, and of a response
LOG_CHARS = 32 * KIB  # kept of one run
PRINTED_BYTES = 16 * MIB  # by one run, which then fails
RUNS = 500  # kept of one function
RUN_DAYS = 7
DEPTH = 8
KV_KEY_BYTES = 512
KV_VALUE_BYTES = 256 * KIB
KV_KEYS = 100_000
KV_BYTES = 256 * MIB
KV_PAGE = 1000
WAITING_EVENTS = 10_000
WAITING_EVENT_BYTES = 64 * MIB
WAITING_TICKS = 100  # that a schedule catches up on, and that it may have waiting in a full outbox
