"""A sandbox that runs guest_site.py."""

import io
import zipfile
from contextlib import contextmanager
from pathlib import Path

import websockets
from websockets.sync.client import connect

from tests.harness.waiting import eventually


@contextmanager
def site_on(cluster, **wanted):
    library, archive = Path(websockets.__file__).parent, io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for source in library.rglob("*.py"):
            packed.write(source, source.relative_to(library.parent))
    with cluster.api.create(**wanted) as box:
        box.write("websockets.zip", archive.getvalue())
        box.write("guest_site.py", Path(__file__).with_name("guest_site.py").read_bytes())
        box.sh("python3 guest_site.py >site.log 2>&1 &")
        eventually(lambda: has(box, "serving"), 60)
        yield box


def has(box, path):
    return box("GET", "/files", params={"path": path}).status_code == 200


def open_socket(box, route, **options):
    """Through the controller."""
    url = box.api.url.replace("http", "ws", 1) + box.path + route
    defaults = {"additional_headers": box.api.headers(), "max_size": None, "proxy": None, "open_timeout": 60}
    return connect(url, **defaults | options)
