import pytest

from tests.common.test_settings import SAVED_AS
from traforetto.client.sandbox import CreateOptions
from traforetto.common.api.models import CreateRequest
from traforetto.reconciler.config import MAX_BYTES, ConfigError, parse
from traforetto.reconciler.desired import spec_of

pytestmark = pytest.mark.quick


CONFIG = '''# Café
[[sandbox]]
name = "web"
command = """
[[sandbox]]
cpu = "é"
"""
replicas = 2
network = ["example.org"]
volumes = { "/data" = "pages:ro" }

[sandbox.env]
PORT = 8000
TOKEN = { secret = "WEB_TOKEN" }

[[sandbox]]
name = "db"
'''
FIELDS = {
    "name": "web",
    "command": '[[sandbox]]\ncpu = "é"\n',
    "network": {"allow": ["example.org"]},
    "volumes": {"/data": {"name": "pages", "read_only": True}},
    "env": {"PORT": "8000", "TOKEN": {"secret": "WEB_TOKEN"}},
}


def spec_in(text):
    table = parse(text.encode())[0].table
    return spec_of(table, table.create_fields())


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_the_file_works_as_people_save_it(saved_as):
    web, db = parse(SAVED_AS[saved_as](CONFIG))
    assert (web.table.create_fields(), web.table.replicas, db.first_line) == (FIELDS, 2, 16)


def test_a_tables_digest_is_the_same_in_every_release_and_spelling():
    """Or an upgrade would replace every sandbox."""
    assert spec_in(CONFIG) == "6e72f9c92826571aee3b"
    assert spec_in(CONFIG.replace("replicas = 2", "Replicas = '9'").replace("8000", "'8000'")) == spec_in(
        CONFIG
    )
    assert spec_in(CONFIG.replace("8000", "8001")) != spec_in(CONFIG)


def test_the_client_takes_every_field_that_a_table_does():
    assert CreateRequest.model_fields.keys() <= {"image", *CreateOptions.__annotations__}


@pytest.mark.parametrize("text", ["", "\ufeff", "# none\r\n", "sandbox = []"])
def test_a_file_may_list_nothing(text):
    assert parse(text.encode()) == []


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("cpu = ", "line 18: not valid TOML"),
        ('command = """\nnever closed\n', "line 19: not valid TOML"),
        ("\n# cpu = 1\ncpu = 0", "line 20: cpu: should be greater"),
        ('"Memory-MiB" = 1', "line 18: memory_mib: should be greater"),
        ("replicas = true", "line 18: replicas: must be a number"),
        ("replicas = 9999", "line 18: replicas: over 10,000 in all"),
        ("imgae = 'a'", "line 18: imgae: unknown field; did you mean image"),
        ("cpu = 1\nCPU = 2", "line 18: cpu is set twice"),
        ("[[sandbox]]\n\nname = 'db'", "line 20: name: an earlier table has it"),
        ("[[sandbox]]\ncpu = 1", "line 18: name: is required"),
        ("[[sandboxes]]\nname = 'a'", "line 18: unknown key 'sandboxes'; did you mean sandbox"),
        ("image = 'a'\ndockerfile = 'b'", "line 19: dockerfile: cannot stand beside image"),
        ("dockerfile = 'a/../../b'", "line 18: dockerfile: must be a path from the repository's root"),
        ("dockerfile = 'a'\ncontext = '/etc'", "line 19: context: must be a path"),
        ("ttl_seconds = 1", "line 18: ttl_seconds: must be at least 10"),
        ("tags.'traforetto.owner' = 'x'", "line 18: tags: .* none that begins with traforetto."),
        ("[sandbox.env]\nA = 'a'\nB = { secert = 'x' }", "line 20: env.B.secret: is required"),
        ("branch = 'main'", "line 18: branch needs repo"),
    ],
)
def test_a_mistake_is_named_with_its_line(added, message):
    with pytest.raises(ConfigError, match=f"^traforetto.toml, {message}"):
        parse((CONFIG + added).encode())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CONFIG.encode("cp1252"), "line 1 is not valid UTF-8; save it as UTF-8"),
        (b"\n[sandbox]\nname = 'a'", r"line 2: begin each table with \[\[sandbox\]\]"),
        (b"sandbox = [\n{name = 'a'},\n{name = 'b', cpu = 0}]", "line 3: cpu"),
        (b"\0" * 64, "not valid TOML"),
        (b"a." * (MAX_BYTES // 2) + b"a = 1", "too many dots"),
        (b"'a'." * (MAX_BYTES // 4) + b"a = 1", "too many dots"),
        (b"a = " + b"[" * MAX_BYTES, "nested too deeply"),
        (b"a = " + b"9" * MAX_BYTES, "far too long"),
        (b'a = """' + b'\\"""' * (MAX_BYTES // 4), "not valid TOML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused(data, message):
    with pytest.raises(ConfigError, match=message):
        parse(data)
