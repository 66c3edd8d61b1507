"""Brings the compose stack up with the line, and puts it through faults: `python3 tests/compose.py IMAGE`."""

import http.client
import ipaddress
import os
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

from containers import Inside, docker, inspect, logs_on_failure
from processes import ROOT, eventually, free_address

SCRIPTS = ROOT / "deploy/compose"
PROJECT = f"waterbear-test-{os.getpid()}"
LABEL = f"com.docker.compose.project={PROJECT}"
NODES = ["repository-1", "repository-2", "repository-3"]


def container(service):
    filters = ["--filter", f"label={LABEL}", "--filter", f"label=com.docker.compose.service={service}"]
    return docker("ps", "--all", "--quiet", *filters)


def await_health(service):
    eventually(f"{service} was healthy", lambda: inspect(container(service))["State"]["Health"]["Status"] == "healthy")


def leader(status):
    return next((own["name"] for own in status["nodes"] if own["leader"]), None)


def see_production(client, absent):
    def is_arranged(status):
        return status["arrangement"]["absent"] == absent and all(
            incident["state"] == "resolved" or incident["kind"] in ("restart", "member")
            for incident in status["incidents"]
        )

    client.until(f"the plant did without just {absent}", is_arranged)
    client.await_events("S6.GOOD", 5)


def peers(service):
    """The addresses with which a container has connections."""
    rows = [
        own.split()
        for own in Path(f"/proc/{inspect(container(service))['State']['Pid']}/net/tcp").read_text().splitlines()
    ]
    return {str(ipaddress.ip_address(bytes.fromhex(own[2][:8])[::-1])) for own in rows if own[3] == "01"}


def check_the_set_up(link):
    url = urlsplit(link)
    connection = http.client.HTTPConnection(url.netloc)
    connection.request("GET", f"{url.path}?{url.query}")
    assert connection.getresponse().status == 303, "the link signs in"
    agent, other, node = (inspect(container(own)) for own in ["agent-1", "agent-2", "repository-1"])
    assert agent["Config"]["User"] == "65532:65532" and agent["HostConfig"]["ReadonlyRootfs"]
    assert list(node["NetworkSettings"]["Networks"]) == [f"{PROJECT}_control"]
    field, control = (
        other["NetworkSettings"]["Networks"][f"{PROJECT}_{own}"]["IPAddress"] for own in ["field", "control"]
    )
    assert field in peers("agent-1") and control not in peers("agent-1"), "links go over the field network"
    assert not container("agent-8"), "there is one agent for each device"


def go_through_faults(client):
    docker("kill", container("agent-2"))
    see_production(client, ["Device2"])
    print("production has recovered from the loss of a station", flush=True)

    cut = leader(client.until("there was a leader", leader))
    docker("network", "disconnect", f"{PROJECT}_control", container(cut))
    client.until("another node led", lambda status: leader(status) not in (None, cut))
    docker("start", container("agent-2"))
    see_production(client, [])
    docker("network", "connect", "--alias", cut, f"{PROJECT}_control", container(cut))
    print(f"the station has come back while {cut} was cut off", flush=True)

    for node in NODES:
        client.until("all nodes answered", lambda status: all(own["reachable"] for own in status["nodes"]))
        docker("restart", container(node))
        see_production(client, [])
        await_health(node)
    docker("kill", container("agent-5"))
    see_production(client, ["Device5"])


def take_down():
    """Docker can fail to remove a container that is just restarting, so `down` gets three tries."""
    command = [SCRIPTS / "down", "--volumes", "--timeout", "2"]
    for _ in range(2):
        if subprocess.run(command, check=False).returncode == 0:
            return
        time.sleep(5)
    subprocess.run(command, check=True)


def main(image):
    settings = {
        "WATERBEAR_IMAGE": image,
        "COMPOSE_PROJECT_NAME": PROJECT,
        "WATERBEAR_PORT": free_address().split(":")[1],
    }
    os.environ.update(settings)
    try:
        with logs_on_failure(LABEL):
            said = subprocess.run([SCRIPTS / "up", "line"], capture_output=True, text=True, check=False)
            assert said.returncode == 0, said.stderr
            client = Inside(container("console"))
            see_production(client, [])
            check_the_set_up(said.stdout.split()[-1])
            go_through_faults(client)
    finally:
        take_down()
    print("the compose stack goes on producing through a dead station, a cut-off leader and restarts of the repository")


if __name__ == "__main__":
    main(*sys.argv[1:])
