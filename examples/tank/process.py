"""A Modbus server that stands for the tank: `python3 process.py [PORT]`.

Coils 0 to 2 are the inlet, the drain and the stirrer. Discrete inputs 0 to 2 are the low float, the high float and the
flush button, which Enter presses and releases. It prints each connection and each write, with the level in percent.
"""

import asyncio
import sys
import threading

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

OUTPUTS = ("inlet", "drain", "stirrer")
READ_DISCRETE_INPUTS = 2
TICK = 0.05


class Tank:
    def __init__(self) -> None:
        self.level = 0
        self.pressed = False
        self.outputs = dict.fromkeys(OUTPUTS, False)

    def flow(self) -> None:
        self.level = min(max(self.level - 1 + 3 * self.outputs["inlet"] - 4 * self.outputs["drain"], 0), 100)

    def follow_button(self) -> None:
        for _ in sys.stdin:
            self.pressed = not self.pressed

    async def access(
        self,
        function: int,
        _start: int,
        address: int,
        _count: int,
        cells: list[int],
        written: list[int] | list[bool] | None,
    ) -> None:
        if function == READ_DISCRETE_INPUTS:
            cells[0] = (self.level < 30) | (self.level > 70) << 1 | self.pressed << 2
        for name, value in zip(OUTPUTS[address:], written or [], strict=False):
            self.outputs[name] = bool(value)
            print(name, "on" if value else "off", "at", self.level, flush=True)


async def main(port: int) -> None:
    tank = Tank()
    coils, inputs = ([SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2))
    holding, measured = ([SimData(0, datatype=DataType.REGISTERS)] for _ in range(2))
    server = ModbusTcpServer(
        SimDevice(1, (coils, inputs, holding, measured), action=tank.access),
        address=("127.0.0.1", port),
        trace_connect=lambda made: print("connected" if made else "disconnected", flush=True),
    )
    await server.serve_forever(background=True)
    threading.Thread(target=tank.follow_button, daemon=True).start()
    print("ready", flush=True)
    while True:
        await asyncio.sleep(TICK)
        tank.flow()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]) if sys.argv[1:] else 5020))
