"""The OPC UA client against asyncua's server."""

import logging
from contextlib import contextmanager

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.sync import Server

from cable import Cable
from device import device
from processes import free_address
from samples import LITERALS, certificate
from variants import VARIANTS, holds, int16

# The server logs each refusal, and each task that it leaves when it stops.
for name in ["asyncua", "asyncio"]:
    logging.getLogger(name).setLevel(logging.CRITICAL)
VALUES = LITERALS | {"3_INT": "[1, -2, 3]"}
# A good value, before which the server's queue has overflowed.
OVERFLOW = 0x0480


@contextmanager
def server(address, prepare=lambda _: None):
    """It has the variable /Objects/2:Level, which is 1."""
    own = Server()
    try:
        own.set_endpoint(f"opc.tcp://{address}")
        own.register_namespace("urn:plant")
        prepare(own)
        level = own.nodes.objects.add_variable(ua.NodeId("Level", 2), "2:Level", int16(1))
        level.set_writable()
        own.start()
        yield own.nodes.objects, level
    finally:
        own.stop()


def blank(kind):
    variant = VARIANTS[kind]
    return ua.Variant(ua.get_default_value(variant.VariantType) if kind != "3_INT" else [0] * 3, variant.VariantType)


def at(address, action, *nodes):
    return f"opc_ua[{action};opc.tcp://{address}#;{';'.join(nodes)}]"


def test_every_type_both_ways(waterbear, folder):
    address, kinds = free_address(), list(VALUES)
    with server(address) as (objects, _), device(waterbear, folder) as own:
        group = objects.add_folder(2, "All")
        nodes = [group.add_variable(2, kind, VARIANTS[kind]) for kind in kinds]
        blanks = [group.add_variable(ua.NodeId(1000 + at, 2), f"2:N{at}", blank(kind)) for at, kind in enumerate(kinds)]
        for node in blanks:
            node.set_writable()
        group.add_method(2, "Echo", lambda _, *given: list(given))
        paths, count = [f"/Objects/2:All/2:{kind}" for kind in kinds], len(kinds)
        own.open("Read", f"CLIENT_0_{count}", at(address, "READ", *paths), received=kinds)
        own.open("Watch", f"SUBSCRIBE_{count}", at(address, "SUBSCRIBE", *paths), received=kinds)
        own.open(
            "Write", f"CLIENT_{count}_0", at(address, "WRITE", *(f",2:i={1000 + at}" for at in range(count))), kinds
        )
        own.open("Call", f"CLIENT_{count}", at(address, "CALL_METHOD", "/Objects/2:All/2:Echo"), kinds, kinds)
        own.send("Read")
        for name in ["Write", "Call"]:
            own.send(name, *VALUES.values())
            own.until(f"{name}.CNF", "1")
            own.until_status(name, "OK")
        for name in ["Read", "Watch", "Call"]:
            own.until_received(name, VALUES.values())
        assert all(holds(node, VARIANTS[kind]) for node, kind in zip(blanks, kinds, strict=True))
        for value in range(20):
            nodes[kinds.index("INT")].write_value(int16(value))
        own.until("Watch.RD_3", "19")
        assert own.read("Watch.IND") == "21"


def test_one_subscription_and_a_count_of_what_the_server_drops(waterbear, folder):
    address, made = free_address(), []
    with server(address, made.append) as (objects, level), device(waterbear, folder) as own:
        for number in range(12):
            own.open(f"In{number}", "SUBSCRIBE_1", at(address, "SUBSCRIBE", "/Objects/2:Level"), received=["INT"])
        own.write("In0.QI", "FALSE")
        own.fire("In0.INIT")
        level.write_value(int16(2))
        for number in range(1, 12):
            own.until_received(f"In{number}", ["2"])
        assert len(made[0].aio_obj.iserver.subscription_service.subscriptions) == 1
        level.write_value(ua.DataValue(int16(3), ua.StatusCode(OVERFLOW)))
        own.until_logged("some were dropped")
        objects.get_parent().add_method(2, "Twice", lambda _, given: [int16(2 * given.Value)])
        own.open("Call", "CLIENT_1", at(address, "CALL_METHOD", "/2:Twice"), ["INT"], ["INT"])
        own.send("Call", "4")
        own.until_received("Call", ["8"])


def test_a_restart(waterbear, folder):
    address = free_address()
    with device(waterbear, folder) as own:
        own.add("In", "SUBSCRIBE_1", at(address, "SUBSCRIBE", "/Objects/2:Level,2:s=Level"), received=["INT"])
        own.until_status("In", "NO_SOCKET", "the server cannot be reached")
        for value in [5, 6]:
            with server(address) as (_, level):
                own.until_received("In", ["1"])
                level.write_value(int16(value))
                own.until_received("In", [str(value)])
            own.until_status("In", "TERMINATED")


def test_a_timeout(waterbear, folder):
    address = free_address()
    with server(address), Cable(address) as cable, device(waterbear, folder) as own:
        own.open("Read", "CLIENT_0_1", at(cable.address, "READ", "/Objects/2:Level"), received=["INT"])
        cable.silent = True
        own.send("Read")
        own.until_status("Read", "TERMINATED", "answer")
        assert own.read("Read.CNF") == "1"
        cable.silent = False
        own.until_status("Read", "OK")
        own.send("Read")
        own.until_received("Read", ["1"])


def test_error_replies(waterbear, folder):
    address = free_address()
    with server(address) as (objects, level), device(waterbear, folder) as own:
        objects.add_variable(2, "Fixed", int16(1))
        objects.add_method(2, "Fail", lambda _: ua.StatusCode(ua.StatusCodes.BadInvalidState))
        failures = [
            (
                "CLIENT_1_0",
                "WRITE",
                "/Objects/2:Fixed",
                ["INT"],
                [],
                "cannot be written: the server says BadUserAccessDenied",
            ),
            ("CLIENT_0_1", "READ", "/Objects/2:Level", [], ["REAL"], "this Int16 does not fit REAL"),
            ("CLIENT_0_1", "READ", ",2:s=Nothing", [], ["INT"], "the server says BadNodeIdUnknown"),
            ("CLIENT_0", "CALL_METHOD", "/Objects/2:Fail", [], [], "fails: the server says BadInvalidState"),
        ]
        for number, (kind, action, node, sent, received, logged) in enumerate(failures):
            own.open(f"B{number}", kind, at(address, action, node), sent, received)
            own.send(f"B{number}", *["2"] * len(sent))
            own.until_status(f"B{number}", "RECV_FAILED", logged)
        own.add("Late", "IW", at(address, "READ", "/Objects/2:Late"))
        own.until_status("Late", "NO_SOCKET", "the server has no /Objects/2:Late")
        late = objects.add_variable(2, "Late", VARIANTS["WORD"])
        own.until("Late.IN", LITERALS["WORD"])
        late.write_value(ua.DataValue(VARIANTS["WORD"], ua.StatusCode(ua.StatusCodes.BadSensorFailure)))
        own.until_status("Late", "TERMINATED", "BadSensorFailure")
        late.write_value(VARIANTS["WORD"])
        own.until_status("Late", "OK")
        assert holds(level, int16(1)) and own.read("B0.INITO") == "1"


def test_malformed_frames(waterbear, folder):
    spoils = [
        lambda frame: b"XYZ" + frame[3:],  # no kind of message
        lambda frame: frame[:4] + b"\xff\xff\xff\x7f" + frame[8:],  # too long
        lambda frame: frame[:4] + b"\x02\0\0\0" + frame[8:],  # shorter than its header
        lambda frame: frame[:24] + b"\xff" * (len(frame) - 24),
    ]
    address = free_address()
    with server(address), Cable(address) as cable, device(waterbear, folder) as own:
        own.open("Read", "CLIENT_0_1", at(cable.address, "READ", "/Objects/2:Level"), received=["INT"])
        for done, spoil in enumerate(spoils, 1):
            cable.spoil = spoil
            own.until("Read.INITO", str(1 + 2 * done))
        own.send("Read")
        own.until_received("Read", ["1"])


def test_encryption_and_credentials(waterbear, folder):
    class Users:
        def get_user(self, _server, username=None, password=None, certificate=None):
            return User(role=UserRole.User) if (username, password) == ("plant", "correct-horse") else None

    def secure(own):
        own.tloop.post(own.aio_obj.set_application_uri("urn:server"))
        own.tloop.post(own.aio_obj.load_certificate(folder / "server.pem"))
        own.tloop.post(own.aio_obj.load_private_key(folder / "server-key.pem", format="pem"))
        own.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        own.aio_obj.iserver.set_user_manager(Users())

    for name in ["server", "waterbear", "other"]:
        certificate(folder, name)
    address = free_address()
    with server(address, secure) as (_, level), Cable(address) as cable:
        access = f'[peer."opc.tcp://{cable.address}"]\nusername = "plant"\npassword_env = "SECRET"\n'
        identity = 'certificate = "waterbear.pem"\nkey = "waterbear-key.pem"\n'
        attempts = [
            (access, "correct-horse", "the server needs a certificate"),
            (access + identity + 'trust = ["other.pem"]', "correct-horse", "BadCertificateUntrusted"),
            (access + identity + 'trust = ["server.pem"]', "wrong-horse", "BadUserAccessDenied"),
            (access + identity + 'trust = ["other.pem", "server.pem"]', "correct-horse", ""),
        ]
        for settings, password, refusal in attempts:
            with device(waterbear, folder, settings, SECRET=password, WATERBEAR_LOG="trace") as own:
                own.add("Write", "CLIENT_1_0", at(cable.address, "WRITE", "/Objects/2:Level"), ["INT"])
                own.until_status("Write", "NO_SOCKET" if refusal else "OK", refusal)
                own.send("Write", "9")
                own.until("Write.CNF", "1")
                assert holds(level, int16(1 if refusal else 9)), own.read("Write.STATUS")
                assert "horse" not in own.log.read_text()
        assert cable.seen[0] and not any(secret in cable.seen[0] for secret in [b"horse", b"Level"])
