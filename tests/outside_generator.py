"""Runs the example generator beside the line: `python3 tests/outside_generator.py WATERBEAR`."""

import json
import subprocess
import sys
import tempfile
import time

from processes import ROOT, free_address, running


def offers(waterbear, data):
    """The example's offer for the loss of each device, once all are prepared."""
    for _ in range(600):
        status = subprocess.check_output([waterbear, "status", "--json", "--config", f"{data}/client.toml"])
        prepared = json.loads(status)["prepared"]
        if len(prepared) == 7:
            return {
                own["absent"][0]: offer
                for own in prepared
                for offer in own["strategies"]
                if offer["generator"] == "shortest"
            }
        time.sleep(0.2)
    raise AssertionError(f"not all were prepared: {prepared}")


def main(waterbear):
    address, example, plant = free_address(), ROOT / "examples/generator/generator.py", ROOT / "simulation/plants/line"
    with (
        tempfile.TemporaryDirectory() as data,
        running(sys.executable, "-B", example, address, f"{data}/generator-shortest.toml") as generator,
        running(waterbear, "up", plant, "--data", data, "--generator", f"shortest={address}") as up,
    ):
        for process in (up, generator):
            assert process.stdout.readline().startswith("ready")
        found = offers(waterbear, data)
    assert found["Device3"]["flaw"] == "part has no route", found
    assert found["Device5"]["flaw"] is None and 0 < found["Device5"]["predicted_loss_s"] < 10, found
    print("the example generator's routes are accepted")


if __name__ == "__main__":
    main(sys.argv[1])
