import pytest

from traforetto.common.api.errors import StartupError
from traforetto.common.settings import load_settings
from traforetto.controller.settings import ControllerSettings
from traforetto.worker.settings import WorkerSettings

pytestmark = pytest.mark.quick


SECRET = "sécret-" + "0" * 32
CONFIG = 'port = 9000\n[[pool]]\nimage = "host"\nwarmup_script = """\necho é\ntrue\n"""\n'
SAVED_AS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
}


def load(tmp_path, config=b"", flags=None, model=ControllerSettings, **environ):
    (tmp_path / "config").write_bytes(config)
    variables = {f"TRAFORETTO_{name}": str(value) for name, value in environ.items()}
    return load_settings(model, flags or {}, tmp_path / "config", variables)


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path):
    assert load(tmp_path).port == 8080
    assert load(tmp_path, b"port = 1").port == 1
    assert load(tmp_path, b"port = 1", {"port": None}, PORT=2).port == 2
    assert load(tmp_path, b"port = 1", {"port": "3"}, PORT=2).port == 3


def test_a_secret_in_a_stronger_layer_replaces_a_secret_file_in_a_weaker_one(tmp_path):
    assert load(tmp_path, b'jwt_secret_file = "/gone"', JWT_SECRET=SECRET).secrets() == [SECRET.encode()]


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_config_and_secret_files_work_as_people_save_them(tmp_path, saved_as):
    (tmp_path / "secret").write_bytes(SAVED_AS[saved_as](SECRET + "\n"))
    settings = load(tmp_path, SAVED_AS[saved_as](CONFIG), JWT_SECRET_FILE=tmp_path / "secret")
    assert (settings.port, settings.pool[0].warmup_script) == (9000, "echo é\ntrue\n")
    assert settings.secrets() == [SECRET.encode()]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"config": CONFIG.encode("cp1252")}, "line 5 is not valid UTF-8; save it as UTF-8"),
        ({"config": b"prot = 1"}, "unknown key 'prot'; did you mean port"),
        ({"config": b"port = "}, "not valid TOML"),
        ({"config": b"[[pool]]\nimage = 'a'\nmin_cuont = 1"}, "pool.0.min_cuont: unknown field"),
        ({"config": b"[[pool]]\nimage = 'a'\n[[pool]]\nimage = 'a'"}, "merge them"),
        ({"PORT": "eighty"}, "TRAFORETTO_PORT.*port: should be a valid integer"),
        ({"flags": {"default_virtualization": "docker"}}, "--default-virtualization.*'vetu', 'tart'"),
        ({"model": WorkerSettings}, "controller: is required"),
        ({"model": WorkerSettings, "CONTROLLER": "host:8080"}, "must be a URL such as"),
        ({"JWT_SECRET": ""}, "has 0 bytes and needs at least 32"),
        ({"JWT_SECRET": "x" * 31}, "has 31 bytes and needs at least 32"),
        ({"JWT_SECRET_FILE": "/no/such"}, "cannot read jwt_secret_file /no/such"),
        ({"JWT_SECRET": SECRET, "JWT_SECRET_FILE": "/no/such"}, "keep one"),
        ({"JWT_PREVIOUS_SECRET": SECRET}, "set the new secret too"),
    ],
)
def test_a_bad_setting_is_named_with_its_fix(tmp_path, given, message):
    with pytest.raises(StartupError, match=message):
        load(tmp_path, **given).secrets()
