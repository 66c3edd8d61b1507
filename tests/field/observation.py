"""`observe` beside pymodbus, asyncua and Mosquitto, with a relay that records all that is sent to them."""

import struct
import subprocess
import time
from contextlib import contextmanager

from asyncua import ua

import modbus
import mqtt
import opcua_client
from cable import Cable
from processes import Client, eventually, free_address, running
from variants import int16

GOAL = '[[goal]]\nname = "no-dry-firing"\nnever = "Burner AND Level < 20"\n'


def signals(burner, level, more=""):
    return (
        f'[[signal]]\nname = "Burner"\nid = "{burner}"\ncommand = true\n'
        f'[[signal]]\nname = "Level"\ntype = "INT"\nid = "{level}"\n{more}\n{GOAL}'
    )


@contextmanager
def observing(waterbear, folder, manifest):
    (folder / "boiler").mkdir()
    (folder / "boiler/waterbear.toml").write_text(manifest)
    places = ["--data", folder / "data", "--listen", "127.0.0.1:0", "--console", "127.0.0.1:0"]
    with running(waterbear, "observe", folder / "boiler", *places, stderr=subprocess.DEVNULL) as process:
        assert process.stdout.readline().startswith("ready")
        yield Client(waterbear, folder / "data/client.toml")
        process.terminate()
        assert process.wait() == 0


def until_goal(client, violated):
    eventually(f"violated is {violated}", lambda: client.status()["goals"][0]["violated"] is violated)


def fire_dry(client, set_burner, set_level):
    """The burner is lit once with water and once without. Only the second is an incident."""

    def violations():
        return [incident for incident in client.status()["incidents"] if incident["kind"] == "goal"]

    def change(put, name, value):
        put(value)
        read = [*client.command, "read", name]
        eventually(
            name, lambda: subprocess.run(read, capture_output=True, text=True).stdout.strip() == str(value).lower()
        )

    change(set_level, "Level", 80)
    change(set_burner, "Burner", True)
    change(set_burner, "Burner", False)
    change(set_level, "Level", 5)
    until_goal(client, False)
    assert not violations()
    lit_dry_us = time.time_ns() // 1000
    change(set_burner, "Burner", True)
    until_goal(client, True)
    [incident] = eventually("it has advice", lambda: [incident for incident in violations() if incident["advice"]])
    assert {held["command"] for held in incident["advice"]["held"]} == {"Burner"}, incident
    assert incident["advice"]["held"][0]["time_us"] > lit_dry_us - 100_000, incident
    set_burner(False)
    eventually("it is resolved", lambda: [incident["state"] for incident in violations()] == ["resolved"])


def test_modbus_gets_only_reads(waterbear, folder):
    address = free_address()
    with modbus.server(address) as plc, Cable(address) as cable:
        manifest = signals(f"modbus[{cable.address}:1:20:c3:]", f"modbus[{cable.address}:1:20:h7:]")
        with observing(waterbear, folder, manifest) as client:
            fire_dry(client, lambda on: plc.write_coil(3, on), lambda level: plc.write_register(7, level))
            cable.silent = True
            until_goal(client, None)
            cable.silent = False
            until_goal(client, False)
        functions, sent = set(), cable.seen[0]
        while sent:
            length, _unit, function = struct.unpack(">HBB", sent[4:8])
            functions.add(function)
            sent = sent[6 + length :]
        assert functions == {1, 3}, functions


def test_a_slow_poll_makes_no_state_that_the_plant_was_never_in(waterbear, folder):
    address = free_address()
    with modbus.server(address) as plc:
        manifest = signals(f"modbus[{address}:1:20:c3:]", f"modbus[{address}:1:5000:h7:]")
        with observing(waterbear, folder, manifest) as client:
            until_goal(client, False)
            plc.write_register(7, 80)
            time.sleep(0.3)
            plc.write_coil(3, True)
            eventually("the burner is seen", lambda: client("read", "Burner") == "true")
            assert client("read", "Level") == "80" and client.status()["goals"][0]["violated"] is not True


def opc_ua_services(sent):
    """The names of the requests on a channel without security."""
    while sent:
        if sent.startswith(b"MSG"):
            yield ua.ObjectIdNames[struct.unpack("<H", sent[26:28])[0]].removesuffix("Request_Encoding_DefaultBinary")
        sent = sent[struct.unpack("<I", sent[4:8])[0] :]


def test_opc_ua_gets_only_subscriptions(waterbear, folder):
    address = free_address()
    with opcua_client.server(address) as (objects, level), Cable(address) as cable:
        burner = objects.add_variable(ua.NodeId("Burner", 2), "2:Burner", False)
        manifest = signals(
            *(opcua_client.at(cable.address, "SUBSCRIBE", f",2:s={name}") for name in ["Burner", "Level"])
        )
        with observing(waterbear, folder, manifest) as client:
            fire_dry(client, burner.write_value, lambda value: level.write_value(int16(value)))
            level.write_value(ua.DataValue(int16(5), ua.StatusCode(ua.StatusCodes.BadSensorFailure)))
            until_goal(client, None)
        services = set(opc_ua_services(cable.seen[0]))
        sessions = {"GetEndpoints", "CreateSession", "ActivateSession", "CloseSession"}
        watches = {"CreateSubscription", "CreateMonitoredItems", "DeleteMonitoredItems", "DeleteSubscriptions"}
        assert "Publish" in services and services <= sessions | watches | {"Publish", "Read"}, services


def test_mqtt_gets_no_message_and_a_stale_value_is_unknown(waterbear, folder):
    address = free_address()
    with mqtt.broker(address, folder), mqtt.peer(address, "unused") as (plc, _), Cable(address) as cable:
        topics = [f"raw[].mqtt[tcp://{cable.address}, watcher, boiler/{name}]" for name in ["burner", "level"]]
        with observing(waterbear, folder, signals(*topics, 'stale = "15s"')) as client:
            fire_dry(
                client,
                lambda on: plc.publish("boiler/burner", str(on).lower(), retain=True),
                lambda level: plc.publish("boiler/level", str(level), retain=True),
            )
            until_goal(client, None)
        kinds, sent = set(), cable.seen[0]
        while sent:
            kinds.add(sent[0] >> 4)
            sent = sent[2 + sent[1] :]
        publish, subscribe = 3, 8
        assert subscribe in kinds and publish not in kinds, kinds
