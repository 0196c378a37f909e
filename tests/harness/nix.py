"""Real Nix in folders of a test's own. There is no nixpkgs, so a static busybox is the only builder."""

import json
import shutil
import subprocess
from pathlib import Path

from tests.harness.cluster import clean_env
from tests.harness.tools import need

ROOT = Path(__file__).parents[2]
FLAKE = """{
  outputs = { self }:
    let
      sh = name: script: derivation {
        inherit name; system = "@SYSTEM@"; builder = "/bin/busybox"; args = [ "sh" "-ec" script ];
      };
      pkgs.writeText = name: text: derivation {
        inherit name text; system = "@SYSTEM@"; builder = "/bin/busybox";
        args = [ "sh" "-c" ''printf %s "$text" >$out'' ];
      };
      mkVm = given: (import ./lib.nix).mkVm ({ inherit pkgs; } // given);
    in { packages."@SYSTEM@" = { @OUTPUTS@ }; };
}
"""


class Nix:
    """A store that builds, a cache, a key, and a repository for a flake."""

    def __init__(self, folder, inputs=None):
        """Builders see the folder `inputs` as /inputs."""
        need("nix", "nix-bin")
        self.folder, self.repository = folder, folder / "repository"
        self.cache_dir = folder / "cache"
        self.cache = f"file://{self.cache_dir}?compression=none"
        shown = f"/bin/busybox={need('busybox', 'busybox-static')}" + (f" /inputs={inputs}" if inputs else "")
        config = (
            f"store = {folder}/store\nsandbox-paths = {shown}\nsubstituters =\nflake-registry =\n"
            "build-users-group =\ngc-reserved-space = 0\nexperimental-features = nix-command flakes\n"
        )
        self.env = {"NIX_CONFIG": config, "XDG_CACHE_HOME": str(folder / "xdg")}
        self.system = self("eval", "--raw", "--impure", "--expr", "builtins.currentSystem")
        self.key_file, self.public_key = self.new_key("test-1")
        self.repository.mkdir()
        self.git("init", "--quiet", "--initial-branch=main")

    def __call__(self, *words, input=None):
        command = ["nix", *map(str, words)]
        done = subprocess.run(command, env=clean_env(**self.env), input=input, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def git(self, *words):
        command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", *map(str, words)]
        return subprocess.run(
            command, cwd=self.repository, check=True, capture_output=True, text=True
        ).stdout.strip()

    def new_key(self, name):
        secret = self("key", "generate-secret", "--key-name", name)
        (file := self.folder / f"key {len(list(self.folder.glob('key*')))}&.secret").write_text(secret)
        return file, self("key", "convert-secret-to-public", input=secret)

    def commit(self, outputs, folder=".", **files):
        """`outputs` is Nix text that may use `sh NAME SCRIPT`, and the shipped `mkVm`."""
        (place := self.repository / folder).mkdir(exist_ok=True)
        (place / "flake.nix").write_text(FLAKE.replace("@OUTPUTS@", outputs).replace("@SYSTEM@", self.system))
        shutil.copy(ROOT / "deploy/nix/lib.nix", place)
        for name, text in files.items():
            (self.repository / name).write_text(text)
        self.git("add", ".")
        self.git("commit", "--quiet", "--allow-empty", "-m", "change")
        return self.git("rev-parse", "HEAD")

    def build(self, outputs, name):
        """The store path of one output."""
        self.commit(outputs)
        built = self("build", "--json", "--no-link", f"{self.repository}#{name}")
        return json.loads(built)[0]["outputs"]["out"]

    def publish(self, *paths, key_file=None, cache=None):
        """Unsigned, unless it is given a key."""
        self("copy", "--to", cache or self.cache, *paths)
        if key_file:
            self("store", "sign", "--store", cache or self.cache, "-r", "--key-file", key_file, *paths)

    def collect(self, store):
        """Runs the collector there, and gives the store paths that are left."""
        self("store", "gc", "--store", store)
        return paths_in(store)


def paths_in(store):
    return {f"/nix/store/{path.name}" for path in store.glob("nix/store/[!.]*")}
