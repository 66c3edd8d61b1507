"""What the checks on a Docker engine share."""

import json
import subprocess
from contextlib import contextmanager

from processes import eventually


def docker(*words):
    return subprocess.check_output(["docker", *map(str, words)], text=True).strip()


def inspect(name):
    return json.loads(docker("inspect", name))[0]


class Inside:
    """Runs client commands in a container that has a client's file."""

    def __init__(self, container):
        self.command = ["docker", "exec", container, "/waterbear"]

    def __call__(self, *words):
        return subprocess.run([*self.command, *words], capture_output=True, text=True, check=False).stdout.strip()

    def until(self, what, holds):
        def attempt():
            status = json.loads(self("status", "--json") or "null")
            return status if status and holds(status) else None

        return eventually(what, attempt)

    def await_events(self, event, count):
        """The command ends at its next line after this has stopped reading, or with the container."""
        with subprocess.Popen(["timeout", "90", *self.command, "watch"], stdout=subprocess.PIPE, text=True) as watch:
            seen = [
                line for _, line in zip(range(count), (own for own in watch.stdout if f'{event}"' in own), strict=False)
            ]
            watch.terminate()
        assert len(seen) == count, f"{event} came {len(seen)} times"


@contextmanager
def logs_on_failure(label):
    try:
        yield
    except BaseException:
        for name in docker("ps", "--all", "--filter", f"label={label}", "--format", "{{.Names}}").split():
            print(f"--- {name}", flush=True)
            subprocess.run(["docker", "logs", "--tail", "8", name], check=False)
        raise
