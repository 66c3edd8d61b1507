"""Multicast groups, in a network namespace of the test's own, so that no datagram can leave the machine."""

import socket
import subprocess
import sys
from pathlib import Path

from device import device
from processes import PATIENCE

GROUP, OTHER, PORT = "225.0.0.1", "225.0.0.2", 61499
ISOLATED = ["unshare", "--net", "--map-root-user"]


def exchange(waterbear, folder):
    for command in ("link set lo up multicast on", "route add 224.0.0.0/4 dev lo src 127.0.0.1"):
        subprocess.run(["ip", *command.split()], check=True)
    with device(waterbear, folder) as first, device(waterbear, folder) as second:
        first.open("Out", "PUBLISH_1", f"{GROUP}:{PORT}", sent=["INT"])
        first.open("Aside", "PUBLISH_1", f"fbdk[].ip[{OTHER}:{PORT}@127.0.0.1]", sent=["INT"])
        first.open("In", "SUBSCRIBE_1", f"{GROUP}:{PORT}", received=["INT"])
        second.open("In", "SUBSCRIBE_1", f"{GROUP}:{PORT}@127.0.0.1", received=["INT"])
        second.open("Other", "SUBSCRIBE_1", f"{OTHER}:{PORT}", received=["INT"])
        with socket.socket(type=socket.SOCK_DGRAM) as member:
            member.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            member.bind((GROUP, PORT))
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP) + bytes(4))
            member.settimeout(PATIENCE)
            first.send("Out", "258")
            assert member.recv(16) == b"\x43\x01\x02"
            first.until_received("In", ["258"])
            second.until_received("In", ["258"])
            assert second.read("Other.RD_1") == "0"

            first.send("Aside", "7")
            second.until_received("Other", ["7"])
            assert second.read("In.RD_1") == "258"
            member.sendto(b"\x43\xff\xfe", (GROUP, PORT))
            first.until_received("In", ["-2"])
            second.until_received("In", ["-2"])


def test_every_member_of_a_group_and_no_other_gets_a_message(waterbear, folder):
    if subprocess.run([*ISOLATED, "true"], check=False).returncode:
        return "this machine allows no network namespace"
    script = "import sys, pathlib, multicast; multicast.exchange(sys.argv[1], pathlib.Path(sys.argv[2]))"
    here = Path(__file__).resolve().parent
    inside = ["env", f"PYTHONPATH={here}:{here.parent}", sys.executable, "-B", "-c", script, waterbear, folder]
    subprocess.run([*ISOLATED, *inside], check=True)
    return None
