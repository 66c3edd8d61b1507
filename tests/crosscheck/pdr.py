"""Compares the verdicts of the explicit search with those of ABC's `pdr` on the AIGER export."""

import json
import random
import subprocess
from pathlib import Path

from machines import random_plant


def pdr(circuit: Path, seconds: int = 60) -> str:
    """Whether all of a circuit's outputs stay false."""
    script = f"read {circuit}; strash; orpos; pdr -T {seconds}"
    said = subprocess.run(["berkeley-abc", "-c", script], capture_output=True, text=True, check=True).stdout
    return "holds" if "Property proved" in said else "fails" if "was asserted" in said else "unknown"


def compare(binary: str, dice: random.Random, folder: Path) -> str:
    plant, _ = random_plant(dice)
    # Buttons that move two machines at once make some states unreachable.
    events = plant.events()
    shared = {event: dice.choice(events) for event in events if dice.random() < 0.6}
    for name, moves in plant.machines.items():
        plant.machines[name] = {(state, shared.get(event, event)): target for (state, event), target in moves.items()}
    plant.commands = [event for event in plant.events() if event.endswith("_0")]
    plant.write(folder)
    contract = []
    if plant.commands and dice.random() < 0.7:
        rules = [
            f"hold {command}.EO while M{dice.randrange(3)}.S <> {dice.choice([0, 0, 1])}\n"
            for command in plant.commands
        ]
        (folder / "some.contract").write_text(f"contract Some\npaced\n{''.join(rules)}")
        contract = ["--contract", str(folder / "some.contract")]
    verify = [binary, "verify", str(folder), "--goal", "g0", *contract]
    verdict = json.loads(subprocess.run([*verify, "--json", "--method", "explicit"], capture_output=True).stdout)[
        "verdict"
    ]
    subprocess.run([*verify, "--export", folder / "plant.aig"], check=True)
    assert pdr(folder / "plant.aig") == verdict, verdict
    return verdict
