"""Whether the hub's libraries are installed, found out without loading them."""

from importlib.util import find_spec

from traforetto.common.api.errors import StartupError

_LIBRARIES = ("sqlalchemy", "alembic", "psycopg", "argon2", "cronsim", "python_multipart")


def hub_is_installed() -> bool:
    return all(map(find_spec, _LIBRARIES))


def require_hub() -> None:
    if not hub_is_installed():
        raise StartupError("the hub needs more libraries: pip install 'traforetto[hub]'")
