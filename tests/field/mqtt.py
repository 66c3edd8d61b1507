"""The MQTT client against Mosquitto, with Paho on the other side."""

import getpass
import queue
import struct
import subprocess
from contextlib import contextmanager

import paho.mqtt.client as paho

from cable import Cable
from device import device, pair, reach
from processes import PATIENCE, free_address, running
from samples import LITERALS, NUMBERS, certificate, recorded


@contextmanager
def broker(address, folder, settings="allow_anonymous true"):
    file = folder / "mosquitto.conf"
    file.write_text(f"user {getpass.getuser()}\nlistener {pair(address)[1]} 127.0.0.1\n{settings}\n")
    with running("mosquitto", "-c", file, cwd=folder, stderr=subprocess.DEVNULL):
        reach(address).close()
        yield


@contextmanager
def peer(address, topic):
    """Gives a client, and a function that waits for the next message on a topic."""
    client, messages = paho.Client(paho.CallbackAPIVersion.VERSION2), queue.Queue()
    client.on_message = lambda _client, _data, message: messages.put(message.payload)
    client.on_subscribe = lambda *_: messages.put(None)
    client.connect(*pair(address))
    client.subscribe(topic)
    client.loop_start()
    messages.get(timeout=PATIENCE)
    yield client, lambda: messages.get(timeout=PATIENCE)
    client.disconnect()
    client.loop_stop()


def test_every_type_both_ways(waterbear, folder):
    encoded = {row[0]: bytes.fromhex(row[2]) for row in recorded()}
    texts = {kind: LITERALS[kind].encode() for kind in NUMBERS}
    texts |= {"BOOL": b"true", "STRING": "grün".encode(), "WSTRING": "grün €".encode()}
    address, kinds = free_address(), list(LITERALS)
    with broker(address, folder), peer(address, "out/#") as (other, take), device(waterbear, folder) as own:
        own.open("All", f"PUBLISH_{len(kinds)}", f"fbdk[].mqtt[tcp://{address}, me, out/all]", kinds)
        own.open("Back", f"SUBSCRIBE_{len(kinds)}", f"fbdk[].mqtt[tcp://{address}, me, in/+/all]", received=kinds)
        own.send("All", *LITERALS.values())
        message = b"".join(encoded[kind] for kind in kinds)
        assert take() == message
        own.until("All.CNF", "1")
        other.publish("in/any/all", message)
        own.until_received("Back", LITERALS.values())
        for kind, text in texts.items():
            own.open(f"Out{kind}", "PUBLISH_1", f"raw[].mqtt[tcp://{address}, me, out/{kind}]", [kind])
            own.open(f"In{kind}", "SUBSCRIBE_1", f"raw[].mqtt[tcp://{address}, me, in/{kind}]", received=[kind])
            own.send(f"Out{kind}", LITERALS[kind])
            assert take() == text
            other.publish(f"in/{kind}", text)
            own.until_received(f"In{kind}", [LITERALS[kind]])
        assert own.read("Back.IND") == "1"


def test_one_indication_for_each_message_and_block(waterbear, folder):
    address = free_address()
    filters = {"One": "line/a/go", "Twin": "line/a/go", "Left": "line/+/go", "Right": "line/a/+", "All": "line/#"}
    with broker(address, folder), peer(address, "none") as (other, _), device(waterbear, folder) as own:

        def until_counts(expected):
            other.publish("last", "1", qos=1).wait_for_publish()
            own.until("Last.IND", str(next(rounds)))
            assert [int(own.read(f"{name}.IND")) for name in filters] == expected

        rounds = iter(range(1, 9))
        other.publish("line/a/go", "1", qos=1, retain=True).wait_for_publish()
        for name, topic in (filters | {"Last": "last"}).items():
            own.open(name, "SUBSCRIBE_1", f"raw[].mqtt[tcp://{address}, me, {topic}]", received=["INT"])
        until_counts([1, 1, 1, 1, 1])
        for topic in ["line/a/go", "line/a/go", "line/b/go", "line/b/stop"]:
            other.publish(topic, "2")
        until_counts([3, 3, 4, 3, 5])


def test_a_message_that_comes_before_its_subscription_is_answered(waterbear, folder):
    address = free_address()
    with broker(address, folder), Cable(address) as cable, device(waterbear, folder) as own:
        own.open("News", "PUBLISH_0", f"fbdk[].mqtt[tcp://{cable.address}, me, news]")
        cable.spoil = lambda answer: b"\x31\x08\0\x05level7" + answer
        own.open("Level", "SUBSCRIBE_1", f"raw[].mqtt[tcp://{cable.address}, me, level]", received=["INT"])
        own.until_received("Level", ["7"])
        assert own.read("Level.IND") == "1"


def test_a_restart(waterbear, folder):
    address = free_address()
    with device(waterbear, folder) as own:
        with broker(address, folder), peer(address, "lamp") as (other, take):
            other.publish("button", "ON", qos=1, retain=True).wait_for_publish()
            own.open("Button", "IX", f"raw[].mqtt[tcp://{address}, me, button]")
            own.until("Button.IN", "TRUE")
            own.open("Lamp", "QX", f"raw[].mqtt[tcp://{address}, me, lamp]")
            own.open("News", "PUBLISH_0", f"fbdk[].mqtt[tcp://{address}, me, news]")
            assert take() == b"false"
        own.until_status("News", "TERMINATED", f"the link of mqtt://{address} is down")
        own.send("News")
        own.until_status("News", "NO_SOCKET")
        with broker(address, folder), peer(address, "news") as (other, take):
            own.until_status("Button", "OK", "is up again")
            own.until_status("News", "OK")
            other.publish("button", "0")
            own.until("Button.IN", "FALSE")
            own.send("News")
            assert take() == b"\x05"


def test_a_timeout(waterbear, folder):
    address = free_address()
    with broker(address, folder), Cable(address) as cable, device(waterbear, folder) as own:
        own.open("News", "SUBSCRIBE_0", f"fbdk[].mqtt[tcp://{cable.address}, me, news]")
        cable.silent = True
        own.until_status("News", "TERMINATED", "the broker does not answer")
        cable.silent = False
        own.until_status("News", "OK")


def test_malformed_packets_and_payloads(waterbear, folder):
    address = free_address()
    with (
        broker(address, folder),
        Cable(address) as cable,
        peer(address, "none") as (other, _),
        device(waterbear, folder) as own,
    ):
        own.open("Level", "SUBSCRIBE_1", f"fbdk[].mqtt[tcp://{cable.address}, me, level]", received=["INT"])
        for count, payload in enumerate([b"", b"\x43\x01", b"\x44\0\0\0\1", b"\x43\0\1\x43\0\2"], 1):
            other.publish("level", payload)
            own.until("Level.IND", str(count))
            own.until_status("Level", "DATA_TYPE_ERROR")
        packets = [b"\xf0\0", b"\x30\xff\xff\xff\xff\x01", b"\x30\xff\xff\xff\x7f", b"\x30\x03\xff\xffa"]
        for count, packet in enumerate(packets, 1):
            cable.spoil = lambda _, packet=packet: packet
            other.publish("level", b"\x43\0\1")
            own.until("Level.INITO", str(1 + 2 * count))
        own.until_logged("a packet is malformed")
        other.publish("level", struct.pack(">Bh", 0x43, -7))
        own.until_received("Level", ["-7"])


def test_error_replies(waterbear, folder):
    address, closed = free_address(), free_address()
    with broker(address, folder), Cable(address) as cable, device(waterbear, folder) as own:
        own.open("News", "PUBLISH_0", f"fbdk[].mqtt[tcp://{cable.address}, me, news]")
        # Mosquitto grants any subscription, and withholds the messages instead.
        cable.spoil = lambda packet: packet[:-1] + b"\x80"
        own.add("Secret", "SUBSCRIBE_0", f"fbdk[].mqtt[tcp://{cable.address}, me, secret]")
        own.until_logged("the link of Secret is down: the broker refuses the topic secret")
        own.until_status("Secret", "OK")
        assert (own.read("Secret.INITO"), own.read("News.INITO")) == ("2", "1")
        with broker(closed, folder, "allow_anonymous false"):
            own.add("Stranger", "PUBLISH_0", f"fbdk[].mqtt[tcp://{closed}, me, news]")
            own.until_status("Stranger", "NO_SOCKET", "the broker refuses this client (NotAuthorized)")


def test_tls_and_credentials(waterbear, folder):
    for name, authority in [("authority", None), ("other", None), ("broker", "authority"), ("plant", "authority")]:
        certificate(folder, name, authority)
    password, address = "correct-horse", free_address()
    subprocess.run(["mosquitto_passwd", "-b", "-c", "passwords", "plant", password], cwd=folder, check=True)
    settings = "cafile authority.pem\ncertfile broker.pem\nkeyfile broker-key.pem\n"
    settings += "require_certificate true\npassword_file passwords"
    access = f'[peer."ssl://{address}"]\nusername = "plant"\ncertificate = "plant.pem"\nkey = "plant-key.pem"\n'
    topic = f"raw[].mqtt[ssl://{address}, me, echo]"
    with broker(address, folder, settings):
        (folder / "password").write_text("outdated\n")
        with device(
            waterbear, folder, access + 'trust = ["authority.pem"]\npassword_file = "password"', WATERBEAR_LOG="trace"
        ) as own:
            own.add("In", "SUBSCRIBE_1", topic, received=["INT"])
            own.until_status("In", "NO_SOCKET", "NotAuthorized")
            (folder / "password").write_text(password + "\r\n")
            own.until_status("In", "OK")
            own.open("Out", "PUBLISH_1", topic, ["INT"])
            own.send("Out", "12")
            own.until_received("In", ["12"])
            assert password not in own.log.read_text() and "outdated" not in own.log.read_text()
        for trusted, status, logged in [("authority", "OK", ""), ("other", "NO_SOCKET", "UnknownIssuer")]:
            with device(
                waterbear, folder, access + f'trust = ["{trusted}.pem"]\npassword_env = "SECRET"', SECRET=password
            ) as own:
                own.add("In", "SUBSCRIBE_1", topic, received=["INT"])
                own.until_status("In", status, logged)
