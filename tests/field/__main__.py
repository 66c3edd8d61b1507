"""Waterbear beside independent peers on loopback: `python3 tests/field WATERBEAR [PART OF A TEST'S NAME]`.

With `WATERBEAR_FORTE='forte -c {addr}'` it also exchanges values with a real FORTE.
"""

import importlib
import os
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))


def main(waterbear, wanted=""):
    modules = ["modbus", "mqtt", "multicast", "observation", "opcua_client", "opcua_server", "tank"]
    modules += ["forte"] * ("WATERBEAR_FORTE" in os.environ)
    tests = [
        (f"{module}.{name}", test)
        for module in modules
        for name, test in vars(importlib.import_module(module)).items()
        if name.startswith("test_") and wanted in f"{module}.{name}"
    ]
    assert tests, f"no test is named like {wanted}"
    for name, test in tests:
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            skipped = test(os.path.abspath(waterbear), Path(folder))
        print(name, f"skipped: {skipped}" if skipped else f"passed in {time.monotonic() - began:.1f} s", flush=True)


main(*sys.argv[1:])
