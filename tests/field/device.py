"""A stand-alone device, deployed to and watched through the management protocol."""

import os
import re
import socket
import struct
import time
from contextlib import contextmanager
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from processes import PATIENCE, eventually, free_address, running


def pair(address):
    host, port = address.rsplit(":", 1)
    return host, int(port)


def reach(address):
    """A connection, once something listens."""

    def attempt():
        try:
            return socket.create_connection(pair(address), PATIENCE)
        except ConnectionRefusedError:
            return None

    return eventually(f"something listens on {address}", attempt)


class Device:
    def __init__(self, address, process, log):
        self.socket, self.process, self.log = reach(address), process, log
        self.replies = self.socket.makefile("rb")
        self.ask("CREATE", '<FB Name="R" Type="EMB_RES"/>', "")
        self.ask("START")

    def ask(self, action, body="", resource="R"):
        texts = [own.encode() for own in (resource, f'<Request ID="1" Action="{action}">{body}</Request>')]
        self.socket.sendall(b"".join(struct.pack(">BH", 0x50, len(text)) + text for text in texts))
        reply = ElementTree.fromstring(self.replies.read(struct.unpack(">BH", self.replies.read(3))[1]).strip(b"\0"))
        assert "Reason" not in reply.attrib, f"{action} {body}: {reply.attrib}\n{self.log.read_text()}"
        return reply

    def connection(self, action, source, destination):
        source = escape(source, {'"': "&quot;", "'": "&apos;"})
        return self.ask(action, f'<Connection Source="{source}" Destination="{destination}" />')

    def write(self, port, value):
        self.connection("WRITE", value, port)

    def fire(self, event):
        self.write(event, "$e")

    def read(self, port):
        """Without the type that a generic port's number comes with."""
        watch = f'<Watch Source="{port}" Destination="*" />'
        self.ask("CREATE", watch)
        value = self.ask("READ", "<Watches/>", "").find(".//Data").get("value")
        self.ask("DELETE", watch)
        return re.sub(r"^\w*(INT|REAL|WORD|BYTE|CHAR|BOOL)#", "", value)

    def create(self, name, kind):
        self.ask("CREATE", f'<FB Name="{name}" Type="{kind}"/>')

    def place(self, name, kind, address, sent=(), received=()):
        """Makes a block. Its generic ports get their types from blocks that are connected to them."""
        self.create(name, kind)
        twins = [(f"{name}_SD{at}", own) for at, own in enumerate(sent, 1)]
        twins += [(f"{name}_RD{at}", own) for at, own in enumerate(received, 1)]
        for twin, own in twins:
            self.create(twin, f"ARRAY2ARRAY_{own}" if own[0].isdigit() else f"{own}2{own}")
        for at in range(1, len(sent) + 1):
            self.connection("CREATE", f"{name}_SD{at}.OUT", f"{name}.SD_{at}")
        for at in range(1, len(received) + 1):
            self.connection("CREATE", f"{name}.RD_{at}", f"{name}_RD{at}.IN")
        self.write(f"{name}.QI", "TRUE")
        self.write(*((f"{name}.PARAMS", f"'{address}'") if len(kind) == 2 else (f"{name}.ID", f'"{address}"')))
        for block in (name, *(own[0] for own in twins)):
            self.ask("START", f'<FB Name="{block}" Type="" />')

    def add(self, name, *rest, **ports):
        self.place(name, *rest, **ports)
        self.fire(f"{name}.INIT")

    def open(self, name, *rest, **ports):
        self.add(name, *rest, **ports)
        self.until(f"{name}.QO", "TRUE")

    def send(self, name, *values, event="REQ"):
        for at, value in enumerate(values, 1):
            self.write(f"{name}_SD{at}.IN", value)
            self.fire(f"{name}_SD{at}.REQ")
        self.fire(f"{name}.{event}")

    def until(self, port, expected):
        deadline = time.monotonic() + PATIENCE / 3
        while (found := self.read(port)) != expected:
            assert time.monotonic() < deadline, f"{port} is {found}, not {expected}\n{self.log.read_text()}"
            time.sleep(0.01)

    def until_received(self, name, values):
        for at, value in enumerate(values, 1):
            self.until(f"{name}.RD_{at}", value)

    def until_status(self, name, status, logged=""):
        self.until(f"{name}.STATUS", f"'{status}'" if self.read(f"{name}.STATUS")[0] == "'" else f'"{status}"')
        assert self.read(f"{name}.QO") == ("TRUE" if status == "OK" else "FALSE")
        self.until_logged(logged)

    def until_logged(self, text):
        deadline = time.monotonic() + PATIENCE / 3
        while text not in self.log.read_text():
            assert time.monotonic() < deadline, f"the log never said {text!r}:\n{self.log.read_text()}"
            time.sleep(0.02)


@contextmanager
def started(command, folder, **environment):
    address = free_address()
    log = folder / f"{pair(address)[1]}.log"
    words = [own.replace("{addr}", address) for own in command]
    with log.open("w") as errors, running(*words, stderr=errors, cwd=folder, env=os.environ | environment) as process:
        yield Device(address, process, log)
    assert "panicked" not in log.read_text(), log.read_text()


def device(waterbear, folder, settings="", **environment):
    """`settings` is the text of its I/O file."""
    (folder / "io.toml").write_text(settings)
    return started([waterbear, "agent", "--mgmt", "{addr}", "--io", "io.toml"], folder, **environment)
