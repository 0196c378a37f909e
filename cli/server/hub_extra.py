"""Whether the hub's libraries are installed, found out without loading them."""

from importlib.util import find_spec

INSTALL_HUB = "pip install 'traforetto[hub]'"


def hub_is_installed() -> bool:
    return all(
        find_spec(name)
        for name in ("sqlalchemy", "alembic", "psycopg", "argon2", "cronsim", "python_multipart")
    )
