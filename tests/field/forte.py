"""Exchanges values with a real FORTE, and holds the bytes to those in libs/field/tests/forte.txt.

With WATERBEAR_BLESS=1 it writes that file.
"""

import os
import socket

from cable import Cable
from device import device, pair, started
from processes import PATIENCE, free_address
from samples import LITERALS, RECORDING, recorded

HEADING = """# What passed between Waterbear and 4diac FORTE (`develop` of 2024-10-16), as tests/field/forte.py saw it.
# FORTE takes some types that it cannot send.
# type | value | bytes | who sent them
"""
# A value other than the sample, where that is not 0.
BLANKS = {
    **{"STRING": "'x'", "WSTRING": '"x"', "CHAR": "'x'", "WCHAR": '"x"', "TIME": "T#0s", "LTIME": "LT#0s"},
    **{kind: LITERALS[kind].replace("02", "03").replace("12", "11") for kind in LITERALS if "DATE" in kind},
    **{"TIME_OF_DAY": "TOD#01:00:00", "LTIME_OF_DAY": "LTOD#01:00:00"},
}


def forte(folder):
    return started(os.environ["WATERBEAR_FORTE"].split(), folder)


def typed(kind, literal):
    return literal if "#" in literal else f"{kind}#{literal}"


def open_on_forte(other, name, kind, address, sent=(), received=()):
    """FORTE lacks a block to connect for some types, but a generic port takes the type of what is written to it."""
    other.place(name, kind, address)
    for at, own in enumerate(received, 1):
        other.write(f"{name}.RD_{at}", typed(own, BLANKS.get(own, "0")))
    for at, own in enumerate(sent, 1):
        other.write(f"{name}.SD_{at}", typed(own, LITERALS[own]))
    other.fire(f"{name}.INIT")
    other.until(f"{name}.QO", "TRUE")


def exchange(own, other, kind, literal, tap):
    """Gives the bytes, and who has sent them."""
    here, there, between = free_address(), free_address(), f"127.0.0.1:{tap.getsockname()[1]}"
    types, count = ([kind], 1) if kind else ([], 0)
    values = [literal] * count
    own.open(f"P{kind}", f"PUBLISH_{count}", between, types)
    own.open(f"S{kind}", f"SUBSCRIBE_{count}", here, received=types)
    open_on_forte(other, f"P{kind}", f"PUBLISH_{count}", between, types)
    open_on_forte(other, f"S{kind}", f"SUBSCRIBE_{count}", there, received=types)
    other.send(f"P{kind}")
    shown = kind and other.read(f"P{kind}.SD_1")
    assert not kind or other.read(f"S{kind}.RD_1") != shown
    senders = "both" if other.read(f"P{kind}.STATUS") == '"OK"' else "Waterbear"
    theirs = tap.recv(1000) if senders == "both" else None
    own.send(f"P{kind}", *values)
    ours = tap.recv(1000)
    tap.sendto(ours, pair(there))
    other.until(f"S{kind}.IND", "1")
    other.until_received(f"S{kind}", [shown] * count)
    if theirs:
        assert theirs == ours, (kind, theirs, ours)
        tap.sendto(theirs, pair(here))
        own.until(f"S{kind}.IND", "1")
        own.until_received(f"S{kind}", values)
    return ours, senders


def test_every_type_over_udp(waterbear, folder):
    with device(waterbear, folder) as own, forte(folder) as other, socket.socket(type=socket.SOCK_DGRAM) as tap:
        tap.bind(("127.0.0.1", 0))
        tap.settimeout(PATIENCE)
        text = HEADING
        for kind, literal in (LITERALS | {"": "-"}).items():
            sent, senders = exchange(own, other, kind, literal, tap)
            text += f"{kind or '-'} | {literal} | {sent.hex()} | {senders}\n"
    if os.environ.get("WATERBEAR_BLESS"):
        RECORDING.write_text(text)
    assert RECORDING.read_text() == text


def test_clients_and_servers(waterbear, folder):
    rows = [row for row in recorded() if row[0] in LITERALS and row[3] == "both"]
    kinds, message = [row[0] for row in rows], b"".join(bytes.fromhex(row[2]) for row in rows)
    values, count, here, there = [LITERALS[kind] for kind in kinds], len(kinds), free_address(), free_address()
    with device(waterbear, folder) as own, forte(folder) as other, Cable(here) as inward, Cable(there) as outward:
        own.open("Server", f"SERVER_{count}", here, kinds, kinds)
        open_on_forte(other, "Server", f"SERVER_{count}", there, kinds, kinds)
        own.open("Client", f"CLIENT_{count}", outward.address, kinds, kinds)
        open_on_forte(other, "Client", f"CLIENT_{count}", inward.address, kinds, kinds)
        shown = [other.read(f"Client.SD_{at}") for at in range(1, count + 1)]
        own.send("Client", *values)
        other.until_received("Server", shown)
        other.send("Server", event="RSP")
        own.until_received("Client", values)
        other.send("Client")
        own.until_received("Server", values)
        own.send("Server", *values, event="RSP")
        other.until_received("Client", shown)
        assert inward.seen == outward.seen == [message, message]
        other.process.kill()
        own.until_status("Client", "TERMINATED")
