"""The example tank against its process on pymodbus, while it gets an enforcer."""

import shutil
import signal
import subprocess
import sys
import threading

from device import pair
from processes import ROOT, Client, eventually, free_address, running


def test_an_enforcer_arrives_with_no_glitch(waterbear, folder):
    address, plant, lines = free_address(), shutil.copytree(ROOT / "examples/tank", folder / "tank"), []
    manifest = plant / "waterbear.toml"
    text = manifest.read_text().replace("127.0.0.1:5020", address)
    manifest.write_text(text.replace("[adaptation]", '[adaptation]\napproval = "manual"'))
    client = Client(waterbear, folder / "data/client.toml")

    def writes(output):
        return [(words[1], int(words[3])) for words in map(str.split, list(lines)) if words[0] == output]

    def await_write(output, state):
        seen = len(writes(output))
        eventually(f"the {output} went {state}", lambda: state in [own[0] for own in writes(output)[seen:]])

    with running(sys.executable, "-B", plant / "process.py", str(pair(address)[1]), stdin=subprocess.PIPE) as tank:
        assert tank.stdout.readline() == "ready\n"
        reader = threading.Thread(target=lambda: [lines.append(line.strip()) for line in tank.stdout], daemon=True)
        reader.start()
        with running(waterbear, "up", plant, "--data", folder / "data", stderr=subprocess.DEVNULL) as up:
            assert up.stdout.readline().startswith("ready")
            plan = eventually(
                "a plan awaits approval",
                lambda: [own for own in client.status()["pending_plans"] if own["state"] == "awaiting_approval"],
            )
            await_write("inlet", "off")
            await_write("inlet", "on")
            client("approve", str(plan[0]["id"]))
            assert len(client.status()["contracts"]) == 1
            await_write("inlet", "off")
            await_write("inlet", "on")
            undisturbed = {name: writes(name) for name in ["inlet", "drain", "stirrer"]}
            print(file=tank.stdin, flush=True)
            eventually("the button was seen", lambda: client("read", "Flush.IN") == "true")
            await_write("inlet", "off")
            status = client.status()
            up.send_signal(signal.SIGTERM)
            assert up.wait() == 0
        eventually("the connection ended", lambda: "disconnected" in lines)
        tank.kill()
        reader.join()

    # Each output was written only when its logic said so, and the inlet only at its floats.
    assert [[own[0] for own in undisturbed[name]] for name in ["drain", "stirrer"]] == [["off"], ["on"]]
    inlet = undisturbed["inlet"][1:] if undisturbed["inlet"][0][0] == "off" else undisturbed["inlet"]
    assert len(inlet) >= 5 and all(state == ("on", "off")[at % 2] for at, (state, _) in enumerate(inlet)), inlet
    assert all(level < 30 if state == "on" else level > 70 for state, level in inlet), inlet
    assert [own[0] for own in writes("stirrer")] == ["on", "off"]
    states = {}
    for words in map(str.split, lines[1:-1]):
        states[words[0]] = words[1]
        assert (states.get("inlet"), states.get("drain")) != ("on", "on"), lines
    assert set(states.values()) == {"off"}
    assert (lines[0], lines[-1], lines.count("connected")) == ("connected", "disconnected", 1)
    device = status["devices"][0]
    assert device["events_lost"] == 0 and not status["goals"][0]["violated"]
    assert device["links"] == [{"peer": f"modbus://{address}/1", "blocks": 6, "up": True, "trouble": None}]
