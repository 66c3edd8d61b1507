"""What the checks in Python share: processes that end with the check, and waiting."""

import json
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Only a hung check gets this far.
PATIENCE = 90


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def eventually(what, attempt):
    """Gives the first result that is true."""
    deadline = time.monotonic() + PATIENCE
    while not (result := attempt()):
        assert time.monotonic() < deadline, f"it never happened that {what}"
        time.sleep(0.1)
    return result


def copy_plant(name, folder, *edits):
    """A built-in plant, with each pair of texts exchanged in its manifest."""
    manifest = Path(shutil.copytree(ROOT / "simulation/plants" / name, Path(folder) / name)) / "waterbear.toml"
    for old, new in edits:
        assert old in manifest.read_text()
        manifest.write_text(manifest.read_text().replace(old, new))
    return manifest.parent


class Client:
    def __init__(self, waterbear, config):
        self.command = [waterbear, "--config", config]

    def __call__(self, *words):
        return subprocess.check_output([*self.command, *words], text=True).strip()

    def status(self):
        return json.loads(self("status", "--json"))
