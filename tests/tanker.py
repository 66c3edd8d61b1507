"""The main job on a public project, judged at a Modbus server: `python3 tests/tanker.py WATERBEAR PROJECT MANIFEST`.

PROJECT is the 4diac slurry tanker, and MANIFEST one that binds all its I/O as environment. The project stays unedited.
Its goal is moved to the output pins, which are bound to a server on loopback together with the keys that drive them.
"""

import asyncio
import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from processes import Client, eventually, free_address, running

COILS = ["Klappen.Sitzventile.QXA", "Klappen.Sitzventile.QXB", "Heckschieber.QXB"]
KEYS = ["Klappen.SoftKey_senken.IX", "Klappen.SoftKey_heben.IX"]
FOLD, GATE = 0, 2
READ_DISCRETE_INPUTS = 2


class Tanker:
    """What the hydraulics get. It knows nothing of goals or monitors."""

    def __init__(self):
        self.keys = [False] * len(KEYS)
        self.coils = [False] * len(COILS)
        self.starts = [0] * len(COILS)
        self.accidents = 0

    async def access(self, function, _start, address, _count, cells, written):
        if function == READ_DISCRETE_INPUTS:
            cells[0] = sum(pressed << bit for bit, pressed in enumerate(self.keys))
        for coil, value in enumerate(written or [], address):
            self.starts[coil] += bool(value) and not self.coils[coil]
            self.coils[coil] = bool(value)
            self.accidents += self.coils[FOLD] and self.coils[GATE]


@contextmanager
def serving(tanker, address):
    async def start():
        bits = [[SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2)]
        registers = [[SimData(0, datatype=DataType.REGISTERS)] for _ in range(2)]
        device = SimDevice(1, (*bits, *registers), action=tanker.access)
        server = ModbusTcpServer(device, address=("127.0.0.1", int(address.split(":")[1])))
        await server.serve_forever(background=True)
        return server

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    server = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)


def manifest(original, address, fixes):
    text = re.sub(r"never = .*", f'never = "{COILS[FOLD]}.OUT AND {COILS[GATE]}.OUT"', original)
    events = [f"{COILS[FOLD]}.REQ"] * fixes
    text = re.sub(r"controllable = .*", f"controllable = {json.dumps(events)}", text)
    text += "\n[environment]\nunwired = false\n"
    for cell, name in enumerate(COILS):
        text += f'[[io]]\nblock = "{name}"\nid = "modbus[{address}:1:::c{cell}]"\n'
    for cell, name in enumerate(KEYS):
        text += f'[[io]]\nblock = "{name}"\nid = "modbus[{address}:1:10:d{cell}:]"\n'
    return text


def misuse(tanker, client):
    """Opens the gate while the boom folds, folds while the gate moves, and then presses keys at random."""
    tanker.keys[0] = True
    eventually("the boom folds", lambda: tanker.coils[FOLD])
    client("trigger", "Heckschieber.SoftKey.IND")
    eventually("the gate moves", lambda: tanker.coils[GATE])
    eventually("the gate has stopped, and the boom folds", lambda: tanker.coils[FOLD] and not tanker.coils[GATE])
    rng = random.Random(61499)
    for step in range(160):
        tanker.keys[rng.randrange(len(KEYS))] ^= True
        if step % 80 == 10:
            client("trigger", "Heckschieber.SoftKey.IND")
        time.sleep(0.05)


def operate(waterbear, plant, original, fixes):
    tanker, address, data = Tanker(), free_address(), plant.parent / f"data-{fixes}"
    (plant / "waterbear.toml").write_text(manifest(original, address, fixes))
    client = Client(waterbear, data / "client.toml")
    command = [waterbear, "up", plant, "--data", data, "--listen", "127.0.0.1:0", "--console", "127.0.0.1:0"]
    with serving(tanker, address), running(*command, stderr=subprocess.DEVNULL) as up:
        assert up.stdout.readline().startswith("ready")
        if fixes:
            eventually("the fix is enacted unasked", lambda: client.status()["contracts"])
        misuse(tanker, client)
        return tanker, client.status()


def main(waterbear, project, original):
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(project, Path(folder) / "tanker", copy_function=shutil.copyfile)
        for path in [copy, *filter(Path.is_dir, copy.rglob("*"))]:
            path.chmod(0o700)
        plant, original = next(copy.rglob("test.sys")).parent, Path(original).read_text()

        (plant / "waterbear.toml").write_text(manifest(original, free_address(), True))
        verdict = subprocess.run([waterbear, "verify", plant, "--json"], capture_output=True, text=True)
        [result] = json.loads(verdict.stdout)["results"]
        lines = result["counterexample"]["lines"]
        assert result["verdict"] == "fails" and result["counterexample"]["replays"], result
        assert all(re.match(r"\S+ \S+\.(SoftKey|AuxInput|IX)\.IND\b", line) for line in lines), lines

        unguarded, status = operate(waterbear, plant, original, fixes=False)
        assert unguarded.accidents > 0 and any(incident["kind"] == "goal" for incident in status["incidents"]), status
        guarded, status = operate(waterbear, plant, original, fixes=True)
        assert guarded.accidents == 0 and guarded.starts[FOLD] > 2 and guarded.starts[GATE] > 1, vars(guarded)
        assert [incident["kind"] for incident in status["incidents"]] == ["risk", "intervention"], status
        print(f"the server saw the forbidden pair {unguarded.accidents} times without the fix, and never with it")


main(str(Path(sys.argv[1]).resolve()), *sys.argv[2:])
