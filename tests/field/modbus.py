"""The Modbus client against pymodbus's server."""

import asyncio
import os
import pty
import select
import signal
import socket
import struct
import threading
import tty
from contextlib import contextmanager

from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from cable import Cable
from device import device, pair
from processes import eventually, free_address
from samples import LITERALS, NUMBERS, number

FORMS = ModbusTcpClient.DATATYPE
REGISTERS = {
    **dict(INT=FORMS.INT16, DINT=FORMS.INT32, LINT=FORMS.INT64, REAL=FORMS.FLOAT32, LREAL=FORMS.FLOAT64),
    **dict(UINT=FORMS.UINT16, UDINT=FORMS.UINT32, ULINT=FORMS.UINT64),
    **dict(WORD=FORMS.UINT16, DWORD=FORMS.UINT32, LWORD=FORMS.UINT64),
}


@contextmanager
def serving(make, units=(1,)):
    """Each unit has 100 registers and 16 bits in each table."""
    tables = (
        [SimData(0, values=[False] * 16, datatype=DataType.BITS)],
        [SimData(0, values=[True, False, True] + [False] * 13, datatype=DataType.BITS)],
        [SimData(0, count=100, datatype=DataType.REGISTERS)],
        [SimData(0, values=list(range(500, 600)), datatype=DataType.REGISTERS)],
    )

    async def start():
        own = make([SimDevice(unit, tables) for unit in units])
        await own.serve_forever(background=True)
        return own

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    own = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield
    finally:
        asyncio.run_coroutine_threadsafe(own.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)


@contextmanager
def server(address):
    """Gives a client of unit 1."""
    with (
        serving(lambda units: ModbusTcpServer(units, address=pair(address))),
        ModbusTcpClient("127.0.0.1", port=pair(address)[1]) as client,
    ):
        yield client


@contextmanager
def serial_line():
    """Gives the paths of two pseudo-terminals that are joined."""
    ends, done = [pty.openpty(), pty.openpty()], threading.Event()
    other = {ends[0][0]: ends[1][0], ends[1][0]: ends[0][0]}

    def carry():
        while not done.is_set():
            for end in select.select(list(other), [], [], 0.05)[0]:
                os.write(other[end], os.read(end, 4096))

    for _, end in ends:
        tty.setraw(end)
    threading.Thread(target=carry, daemon=True).start()
    yield [os.ttyname(end) for _, end in ends]
    done.set()


class Gateway:
    """Takes one connection at a time. Its units write only single cells, and one can be `gone` or `mute`."""

    def __init__(self):
        self.listener, self.cells, self.connections = socket.create_server(("127.0.0.1", 0)), {}, 0
        self.address, self.gone, self.mute = f"127.0.0.1:{self.listener.getsockname()[1]}", None, None
        threading.Thread(target=self.serve, daemon=True).start()

    def answer(self, unit, function, first, number):
        if unit == self.gone or function > 6:
            return bytes([function | 0x80, 0x0B if unit == self.gone else 1])
        if function > 4:
            self.cells[unit, function, first] = number
            return struct.pack(">BHH", function, first, number)
        return bytes([function, 1, 0] if function < 3 else [function, 2, 0, unit])

    def serve(self):
        while True:
            with self.listener.accept()[0] as client, client.makefile("rb") as stream:
                self.connections += 1
                while len(head := stream.read(7)) == 7:
                    transaction, _, length, unit = struct.unpack(">HHHB", head)
                    request = struct.unpack_from(">BHH", stream.read(length - 1))
                    if unit != self.mute:
                        reply = self.answer(unit, *request)
                        client.sendall(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)


def until_registers(peer, first, expected):
    eventually(
        f"the registers from {first} on are {expected}",
        lambda: peer.read_holding_registers(first, count=len(expected)).registers == expected,
    )


def test_every_type_both_ways(waterbear, folder):
    address = free_address()
    with server(address) as peer, device(waterbear, folder) as own:
        for kind in NUMBERS:
            value = number(kind)
            cells = peer.convert_to_registers(value, REGISTERS[kind]) if kind in REGISTERS else [value & 0xFF]
            last = len(cells) - 1
            own.open(kind, "CLIENT_1", f"modbus[{address}:1:10:h0..{last}:h50..{50 + last}]", [kind], [kind])
            peer.write_registers(0, cells)
            own.until_received(kind, [LITERALS[kind]])
            own.send(kind, LITERALS[kind])
            until_registers(peer, 50, cells)
            peer.write_registers(50, [0] * 4)


def test_tables_arrays_and_the_older_form(waterbear, folder):
    address = free_address()
    with server(address) as peer, device(waterbear, folder) as own:
        sent, received = ["BOOL", "BOOL", "3_INT", "BYTE", "BYTE"], ["3_BOOL", "UINT", "BOOL", "3_INT"]
        own.open("Mixed", "CLIENT_5_4", f"modbus[tcp:{address}:1:10:d0..2,i7,c5,1..3:c4..5,1..4]", sent, received)
        own.send("Mixed", "FALSE", "TRUE", "[1, -2, 3]", "1", "2")
        own.until_received("Mixed", ["[TRUE, FALSE, TRUE]", "507", "TRUE", "[1, -2, 3]"])
        assert peer.read_coils(4, count=2).bits[:2] == [False, True]
        until_registers(peer, 1, [1, 65534, 3, 0x0201])
        own.open("Older", "CLIENT_0_2", f"modbus[{address}:10:4:1:0,9:]", received=["UINT", "UINT"])
        own.until_received("Older", ["500", "509"])
        own.open("Asked", "CLIENT_1", f"modbus[{address}:1:0:h20:h20]", ["INT"], ["INT"])
        own.send("Asked", "77")
        own.until_received("Asked", ["77"])
        assert own.read("Asked.CNF") == "2"


def test_units_behind_a_gateway(waterbear, folder):
    gateway = Gateway()
    with device(waterbear, folder) as own:
        own.open("Lamp", "QX", f"modbus[{gateway.address}:1:::c3]")
        own.open("Speed", "QD", f"modbus[{gateway.address}:2:::h4..5]")
        own.open("Level", "IW", f"modbus[{gateway.address}:3:20:h0::100]")
        for name, value in [("Lamp", "TRUE"), ("Speed", "16#00010002")]:
            own.write(f"{name}.OUT", value)
            own.fire(f"{name}.REQ")
        written = {(1, 5, 3): 0xFF00, (2, 6, 4): 1, (2, 6, 5): 2}
        eventually("single cells were written", lambda: gateway.cells == written)
        gateway.gone, gateway.mute = 1, 3
        own.until_status("Lamp", "TERMINATED", "its gateway cannot reach it")
        own.until_status("Level", "TERMINATED", "it has not answered within 100 ms")
        del gateway.cells[1, 5, 3]
        gateway.gone = gateway.mute = None
        eventually("the coil was written again", lambda: gateway.cells == written)
        own.until_status("Level", "OK")
        assert (own.read("Level.IN"), own.read("Speed.INITO"), gateway.connections) == ("3", "1", 1)


def test_a_serial_line(waterbear, folder):
    with serial_line() as (near, far), device(waterbear, folder) as own:
        line = f"rtu:{near}:19200:N:8:1:"
        own.add("Level", "IW", f"modbus[{line}:2:20:i7::200]")
        own.until_status("Level", "NO_SOCKET", f"modbus://{near}/2")
        with serving(lambda units: ModbusSerialServer(units, port=far, baudrate=19200), units=(1, 2)):
            own.until("Level.IN", "507")
            kinds = ["REAL", "BOOL"]
            own.open("Echo", "CLIENT_2", f"modbus[{line}::20:h10..11,c2:h10..11,c2]", kinds, kinds)
            own.send("Echo", "1.5", "TRUE")
            own.until_received("Echo", ["1.5", "TRUE"])
            own.open("High", "IW", f"modbus[{line}:1:20:h10:]")
            own.until("High.IN", str(0x3FC0))
        own.until_status("Level", "TERMINATED")
        own.add("Lost", "QX", "modbus[rtu:/dev/no-such-line:9600:E:8:1::1:::c0]")
        own.until_status("Lost", "NO_SOCKET", "No such file")


def test_a_restart(waterbear, folder):
    address = free_address()
    with device(waterbear, folder) as own:
        own.add("Lamp", "QW", f"modbus[{address}:1:::h3]")
        own.until_status("Lamp", "NO_SOCKET", "Connection refused")
        with server(address) as peer:
            own.until_status("Lamp", "OK")
            own.write("Lamp.OUT", "9")
            own.fire("Lamp.REQ")
            until_registers(peer, 3, [9])
        own.until_status("Lamp", "TERMINATED", "the link of modbus://" + address)
        with server(address) as peer:
            own.until_status("Lamp", "OK", "is up again")
            until_registers(peer, 3, [9])
            own.process.send_signal(signal.SIGTERM)
            assert own.process.wait() == 0
            assert peer.read_holding_registers(3).registers == [0]


def test_a_timeout(waterbear, folder):
    address = free_address()
    with server(address), Cable(address) as cable, device(waterbear, folder) as own:
        own.open("Level", "CLIENT_1", f"modbus[{cable.address}:1:10:i0:h0:300]", ["INT"], ["INT"])
        cable.silent = True
        own.until_status("Level", "TERMINATED", "it has not answered within 300 ms")
        cable.silent = False
        own.until_status("Level", "OK")


def test_an_error_reply(waterbear, folder):
    address = free_address()
    with server(address) as peer, Cable(address) as cable, device(waterbear, folder) as own:
        own.open("Near", "IW", f"modbus[{cable.address}:1:10:h99:]")
        own.add("Beyond", "CLIENT_0_1", f"modbus[{cable.address}:1:10:h100:]", received=["INT"])
        own.until_status("Beyond", "RECV_FAILED", "the server refuses h100: illegal data address")
        own.open("Writer", "CLIENT_1_0", f"modbus[{cable.address}:1:::h200]", ["INT"])
        own.send("Writer", "1")
        own.until_status("Writer", "SEND_FAILED", "the server refuses h200")
        own.add("Lamp", "QX", f"modbus[{cable.address}:1:::c900]")
        own.until_status("Lamp", "NO_SOCKET", "the link of Lamp is down: the server refuses c900")
        peer.write_register(99, 5)
        own.until("Near.IN", "5")
        assert (own.read("Near.INITO"), own.read("Near.IND"), cable.connections) == ("1", "1", 1)


def test_malformed_frames(waterbear, folder):
    spoils = [
        lambda frame: b"\xff\xff" + frame[2:],  # another transaction
        lambda frame: frame[:2] + b"\x12\x34" + frame[4:],  # another protocol
        lambda frame: frame[:4] + b"\0\0" + frame[6:],  # no length
        lambda frame: frame[:7] + b"\x03" + frame[8:],  # another function
        lambda frame: frame[:5] + b"\x05" + frame[6:8] + b"\x02\0\x01",  # one register for two
        lambda frame: frame[:8] + b"\xfe" + frame[9:],  # more bytes than there are
        lambda frame: frame[:-1],
    ]
    address = free_address()
    with server(address), Cable(address) as cable, device(waterbear, folder) as own:
        own.open("Level", "ID", f"modbus[{cable.address}:1:10:i0..1:]")
        for done, spoil in enumerate(spoils, 1):
            cable.spoil = spoil
            own.until("Level.INITO", str(1 + 2 * done))
        own.until_status("Level", "OK", "a reply does not fit its request")
        assert (own.read("Level.IN"), own.read("Level.IND")) == (str(500 << 16 | 501), "1")
