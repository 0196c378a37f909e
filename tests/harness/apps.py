"""An app at one hub or several, used as its author and its visitors would."""

import itertools
import textwrap

from tests.harness.api import Api

PASSWORD = "correct horse battery"
_numbers = itertools.count()


class App:
    """It is changed through the first hub, and visited at the last."""

    def __init__(self, hubs, slug=None):
        self.hubs, self.admin = hubs, hubs[0].admin
        self.slug = slug or f"app-{next(_numbers)}"
        self.created = self.admin.ok("POST", "/api/apps", json={"slug": self.slug})
        self.path = f"/api/apps/{self.slug}"
        self._visitor = Api(hubs[-1].url)
        self._visitor.http.follow_redirects = False

    def __call__(self, method, route="", **options):
        return self.admin(method, self.path + route, **options)

    def ok(self, method, route="", **options):
        return self.admin.ok(method, self.path + route, **options)

    def save(self, name, source, runtime="python", **settings):
        body = {"runtime": runtime, "source": textwrap.dedent(source), **settings}
        return self.ok("PUT", f"/functions/{name}", json=body)

    def route(self, path, function, method="ANY"):
        return self.ok("POST", "/routes", json={"method": method, "path": path, "function": function})

    def serve(self, name, source, runtime="python", **settings):
        """At /NAME and below."""
        self.save(name, source, runtime, **settings)
        self.route(f"/{name}/*", name)

    def visit(self, path, method="GET", host=None, headers=None, hub=-1, **options):
        headers = {"host": host or f"{self.slug}.localhost"} | (headers or {})
        self._visitor.http.cookies.clear()
        return self._visitor(method, self.hubs[hub].url + path, headers, **options)

    def invoke(self, name, **options):
        return self("POST", f"/functions/{name}/invoke", **options)

    def runs(self, name, **query):
        """As the hub that visitors use has them."""
        return self.hubs[-1].admin.ok("GET", f"{self.path}/functions/{name}/runs", params=query)["runs"]

    def sandboxes(self):
        return self.hubs[0].cluster.api_for(self.created["app_id"]).ok("GET", "/sandboxes")["sandboxes"]


def signed_in(hub, username, password=PASSWORD):
    """A caller that has the session's cookie."""
    api = Api(hub.url)
    api.ok("POST", "/api/sessions", json={"username": username, "password": password})
    return api


def new_account(hub, role="member"):
    username = f"{role}-{next(_numbers)}"
    hub.admin.ok("POST", "/api/accounts", json={"username": username, "password": PASSWORD, "role": role})
    return username


def with_key(hub, key):
    api = Api(hub.url)
    api.headers = lambda: {"Authorization": f"Bearer {key}"}
    return api
