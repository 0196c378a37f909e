"""A real PostgreSQL on loopback."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psycopg

from tests.harness.cluster import free_port
from tests.harness.tools import need
from tests.harness.waiting import eventually

PASSWORD = "a-password-for-postgres"


class Postgres:
    def __init__(self):
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        self._programs = Path(debian[-1] if debian else need("initdb", "postgresql")).resolve().parent
        # It refuses to run as root, and pytest's folders are closed to others.
        self._folder = Path(tempfile.mkdtemp(prefix="traforetto-postgres-"))
        self._options = {"cwd": self._folder, "stdin": subprocess.DEVNULL}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self._folder, nobody.pw_uid, nobody.pw_gid)
            self._options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        self._port, self._process = free_port(), None

    def __enter__(self):
        (self._folder / "password").write_text(PASSWORD)
        (self._folder / "password").chmod(0o644)
        flags = ["--username=hub", "--pwfile=password", "--auth=scram-sha-256", "-EUTF8", "--no-locale", "-N"]
        subprocess.run(
            [self._programs / "initdb", *flags, "data"], check=True, capture_output=True, **self._options
        )
        self.start()
        return self

    def __exit__(self, *failure):
        self.stop()
        shutil.rmtree(self._folder)

    def start(self):
        flags = ["-D", "data", "-h", "127.0.0.1", "-p", str(self._port), "-k", "", "-F"]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(
                [self._programs / "postgres", *flags], stdout=log, stderr=log, **self._options
            )

        def serving():
            if self._process.poll() is not None:
                raise RuntimeError((self._folder / "log").read_text())
            with suppress(psycopg.OperationalError), psycopg.connect(self._url("postgres")):
                return True

        eventually(serving, 60)

    def stop(self):
        self._process.send_signal(signal.SIGINT)
        self._process.wait(60)

    def new_database(self, encoding="UTF8"):
        """Its URL."""
        name = "hub_" + os.urandom(6).hex()
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} ENCODING {encoding} TEMPLATE template0")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://hub:{PASSWORD}@127.0.0.1:{self._port}/{name}"
