"""A relay between a client and its server, which can fall silent or spoil what passes."""

import socket
import threading
from contextlib import suppress

from device import pair


class Cable:
    def __init__(self, target):
        self.target, self.listener = pair(target), socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.silent = False
        # Changes the next bytes from the server, once.
        self.spoil = None
        self.connections = 0
        # All that has passed towards the server, and from it.
        self.seen = [b"", b""]
        threading.Thread(target=self.accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self):
        with suppress(OSError):
            while client := self.listener.accept()[0]:
                try:
                    server = socket.create_connection(self.target)
                except OSError:
                    client.close()
                    continue
                self.connections += 1
                for ends in [(client, server, 0), (server, client, 1)]:
                    threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def carry(self, source, sink, direction):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                self.seen[direction] += data
                if direction and self.spoil:
                    spoil, self.spoil = self.spoil, None
                    data = spoil(data)
                if not self.silent:
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()
