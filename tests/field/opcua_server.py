"""The device's own OPC UA server against asyncua's client."""

import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from asyncua import ua
from asyncua.sync import Client

from device import device, reach
from opcua_client import VALUES
from processes import PATIENCE, eventually, free_address
from samples import certificate
from variants import VARIANTS, holds, int16


@contextmanager
def client(address, prepare=lambda _: None):
    own = Client(f"opc.tcp://{address}", timeout=PATIENCE / 3)
    try:
        prepare(own)
        own.connect()
        yield own
    finally:
        with suppress(Exception):
            own.disconnect()
        if own.tloop.is_alive():
            own.tloop.stop()


def serving(waterbear, folder, address, more="", **environment):
    return device(waterbear, folder, f'[opcua_server]\nlisten = "{address}"\n{more}', **environment)


def refused(status, attempt, *arguments):
    try:
        attempt(*arguments)
    except ua.UaStatusCodeError as error:
        assert error.code == getattr(ua.StatusCodes, status), error
    else:
        raise AssertionError(f"it was not refused with {status}")


def test_every_type_both_ways(waterbear, folder):
    address, kinds, count = free_address(), list(VALUES), len(VALUES)
    with serving(waterbear, folder, address) as own, ThreadPoolExecutor() as pool:
        own.open("Out", f"PUBLISH_{count}", f"opc_ua[WRITE;{';'.join(f'/Objects/Out/{own}' for own in kinds)}]", kinds)
        paths = ";".join(f"/Objects/2:In/{own},3:s={own}" for own in kinds)
        own.open("In", f"SUBSCRIBE_{count}", f"opc_ua[READ;{paths}]", received=kinds)
        own.open("Echo", f"SERVER_{count}", "opc_ua[CREATE_METHOD;/Objects/Out/Echo]", kinds, kinds)
        own.send("Out", *VALUES.values())
        own.until("Out.CNF", "1")
        with client(address) as peer:
            out = peer.nodes.objects.get_child("1:Out")
            assert all(holds(out.get_child(f"1:{kind}"), VARIANTS[kind]) for kind in kinds)
            inputs = peer.nodes.objects.get_child("2:In").get_children()
            assert sorted(node.nodeid.to_string() for node in inputs) == sorted(f"ns=3;s={kind}" for kind in kinds)
            peer.write_values([peer.get_node(f"ns=3;s={kind}") for kind in kinds], list(VARIANTS.values()))
            own.until_received("In", VALUES.values())
            assert own.read("In.IND") == "1"
            results = pool.submit(out.call_method, "1:Echo", *VARIANTS.values())
            own.until_received("Echo", VALUES.values())
            own.send("Echo", *VALUES.values(), event="RSP")
            assert results.result() == [variant.Value for variant in VARIANTS.values()]


def test_subscriptions_and_restarts(waterbear, folder):
    class Changes(queue.Queue):
        def datachange_notification(self, _node, value, _data):
            self.put(value)

    address = free_address()
    for value in [7, 8]:
        with serving(waterbear, folder, address) as own:
            own.open("Level", "QW", "opc_ua[WRITE;/Objects/Level]")
            # The first client goes away without a word.
            reach(address).close()
            with client(address) as peer:
                changes = Changes()
                peer.create_subscription(20, changes).subscribe_data_change(peer.get_node("ns=1;s=/Objects/Level"))
                assert changes.get(timeout=PATIENCE) == 0
                own.write("Level.OUT", str(value))
                own.fire("Level.REQ")
                assert changes.get(timeout=PATIENCE) == value


def test_nodes_are_created_and_deleted(waterbear, folder):
    address = free_address()
    with serving(waterbear, folder, address) as own:

        def request(name, action, status="OK"):
            own.open(name, "PUBLISH_0", f"opc_ua[{action}]")
            own.send(name)
            own.until(f"{name}.CNF", "1")
            own.until_status(name, status)

        request("Skill", "CREATE_OBJECT;,4:i=1002;/Objects/4:Skills/4:Drill,4:s=Drill")
        request("Depth", "CREATE_VARIABLE;,0:i=63;,0:i=4;/Objects/4:Skills/4:Drill/Depth")
        request("Twice", "CREATE_OBJECT;,0:i=58;/Objects/4:Skills/4:Drill", "SEND_FAILED")
        own.open("Out", "PUBLISH_1", "opc_ua[WRITE;/Objects/4:Skills/4:Drill/Depth]", ["INT"])
        own.send("Out", "7")
        own.until("Out.CNF", "1")
        request("Early", "DELETE_OBJECT;,4:s=Drill", "SEND_FAILED")
        own.write("Out.QI", "FALSE")
        own.fire("Out.INIT")
        with client(address) as peer:
            assert holds(peer.get_node("ns=4;s=Drill").get_child("1:Depth"), int16(7))
            request("Delete", "DELETE_OBJECT;,4:s=Drill")
            assert peer.nodes.objects.get_child("4:Skills").get_children() == []


def test_the_endpoint_a_method_at_the_root_and_a_large_message(waterbear, folder):
    address = free_address()
    with serving(waterbear, folder, address, 'host = "localhost"') as own, ThreadPoolExecutor() as pool:
        own.open("Echo", "SERVER_1", "opc_ua[CREATE_METHOD;/Echo]", ["INT"], ["INT"])
        own.open("In", "SUBSCRIBE_1", "opc_ua[READ;/Objects/In]", received=["INT"])
        with client(address) as peer:
            assert peer.get_endpoints()[0].EndpointUrl == f"opc.tcp://{address.replace('127.0.0.1', 'localhost')}/"
            result = pool.submit(peer.nodes.root.call_method, "0:Echo", int16(3))
            own.until_received("Echo", ["3"])
            own.send("Echo", "4", event="RSP")
            assert result.result() == 4
            # It is read whole, and refused only for its type.
            refused("BadTypeMismatch", peer.nodes.objects.get_child("1:In").write_value, "x" * 1_000_000)


def test_error_replies_and_a_timeout(waterbear, folder):
    address = free_address()
    with serving(waterbear, folder, address) as own:
        own.open("Out", "PUBLISH_1", "opc_ua[WRITE;/Objects/Out]", ["INT"])
        own.open("In", "SUBSCRIBE_2", "opc_ua[READ;/Objects/In;/Objects/Name]", received=["INT", "STRING"])
        own.open("Mute", "SERVER_0_1", "opc_ua[CREATE_METHOD;/Objects/Mute]", received=["INT"])
        own.add("Clash", "PUBLISH_1", "opc_ua[WRITE;/Objects/In]", ["REAL"])
        own.until_status("Clash", "NO_SOCKET", "In uses /Objects/In in another way")
        with client(address) as peer:
            objects = peer.nodes.objects
            refused("BadUserAccessDenied", objects.get_child("1:Out").write_value, int16(1))
            refused("BadTypeMismatch", objects.get_child("1:In").write_value, VARIANTS["STRING"])
            refused("BadTypeMismatch", objects.get_child("1:Name").write_value, "x" * 300)
            refused("BadArgumentsMissing", objects.call_method, "1:Mute")
            refused("BadInvalidArgument", objects.call_method, "1:Mute", VARIANTS["REAL"])
            refused("BadTimeout", objects.call_method, "1:Mute", int16(1))
            assert (own.read("In.IND"), own.read("Mute.IND")) == ("0", "1")
            own.write("Clash.QI", "FALSE")
            own.write("In.QI", "FALSE")
            own.fire("Clash.INIT")
            own.fire("In.INIT")
            names = lambda: {child.BrowseName.Name for child in objects.get_children_descriptions()}  # noqa: E731
            eventually("its nodes are gone", lambda: {"Out", "Mute"} <= names() and not {"In", "Name"} & names())


def test_malformed_frames(waterbear, folder):
    address = free_address()
    with serving(waterbear, folder, address) as own:
        own.open("In", "SUBSCRIBE_1", "opc_ua[READ;/Objects/In]", received=["INT"])
        frames = [
            b"GET / HTTP/1.1\r\n\r\n",
            b"HELF\xff\xff\xff\x7f" + bytes(64),
            b"HELF\x02\0\0\0",
            b"MSGF\x20\0\0\0" + b"\xff" * 24,
            b"",
        ]
        with client(address) as peer:
            for frame in frames:
                with reach(address) as connection, suppress(ConnectionResetError):
                    connection.sendall(frame)
                    assert connection.makefile("rb").read()[:3] in (b"ERR", b"")
            peer.nodes.objects.get_child("1:In").write_value(int16(4))
        own.until_received("In", ["4"])
        assert own.read("In.INITO") == "1"


def test_encryption_and_credentials(waterbear, folder):
    def write(name, password):
        def prepare(peer):
            peer.aio_obj.application_uri = f"urn:{name}"
            peer.set_user("scada")
            peer.set_password(password)
            if name:
                peer.set_security_string(f"Basic256Sha256,SignAndEncrypt,{folder / name}.pem,{folder / name}-key.pem")

        with suppress(ua.UaError, ConnectionError), client(address, prepare) as peer:
            peer.nodes.objects.get_child("1:In").write_value(int16(4))
            return True

    for name in ["waterbear", "scada", "other"]:
        certificate(folder, name)
    address = free_address()
    access = 'certificate = "waterbear.pem"\nkey = "waterbear-key.pem"\ntrust = ["scada.pem"]\n'
    access += 'username = "scada"\npassword_env = "SECRET"'
    with serving(waterbear, folder, address, access, SECRET="correct-horse", WATERBEAR_LOG="trace") as own:
        own.open("In", "SUBSCRIBE_1", "opc_ua[READ;/Objects/In]", received=["INT"])
        assert not any([write("", "correct-horse"), write("other", "correct-horse"), write("scada", "wrong-horse")])
        assert own.read("In.IND") == "0" and write("scada", "correct-horse")
        own.until_received("In", ["4"])
        assert "horse" not in own.log.read_text()
