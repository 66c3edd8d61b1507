"""Compares the states that a fix allows with those of libFAUDES's supervisors."""

import contextlib
import io
import json
import random
import subprocess
from itertools import product
from pathlib import Path

from machines import Plant, State, random_plant

with contextlib.redirect_stdout(io.StringIO()):
    import faudes


def automaton(plant: Plant, states: list[State]) -> faudes.System:
    """The plant's moves among these states. The first is the initial one, and the only one that is marked."""
    system = faudes.System()
    for event in plant.events():
        (system.InsControllableEvent if event in plant.commands else system.InsUncontrollableEvent)(event)
    numbers = {state: system.InsState("s" + "_".join(map(str, state))) for state in states}
    for state, event in product(states, plant.events()):
        if (after := plant.after(state, event)) != state and after in numbers:
            system.SetTransition(numbers[state], system.EventIndex(event), numbers[after])
    system.SetInitState(numbers[states[0]])
    system.SetMarkedState(numbers[states[0]])
    return system


def allowed(plant: Plant, supervisor: faudes.System) -> set[State]:
    """Runs the plant beside a supervisor."""
    if supervisor.InitStatesEmpty():
        return set()
    first = (0,) * len(plant.machines)
    pending, seen = [(first, supervisor.InitState())], {first}
    while pending:
        state, own = pending.pop()
        for event in plant.events():
            after, index = plant.after(state, event), supervisor.EventIndex(event)
            if after not in seen and supervisor.ExistsTransition(own, index):
                seen.add(after)
                pending.append((after, supervisor.SuccessorState(own, index)))
    return seen


def compare(binary: str, dice: random.Random, folder: Path) -> str:
    plant, forbidden = random_plant(dice)
    plant.write(folder)
    states = list(product(*(range(1 + max(moves.values())) for moves in plant.machines.values())))
    safe = [
        state for state in states if not any(all(state[at] == own for at, own in goal.items()) for goal in forbidden)
    ]
    model, wanted = automaton(plant, states), automaton(plant, safe)
    supervisors = [faudes.System(), faudes.System()]
    faudes.SupConClosed(model, wanted, supervisors[0])
    faudes.SupCon(model, wanted, supervisors[1])
    safest, nonblocking = (allowed(plant, supervisor) for supervisor in supervisors)

    made = subprocess.run([binary, "synthesize", folder], capture_output=True, text=True)
    assert (made.returncode == 0) == bool(safest), made.stderr
    if not safest:
        return "no supervisor"
    (folder / "fix.contract").write_text(made.stdout)
    questions = [word for state in states for word in ("--ltl", f"G NOT ({plant.condition(state)})")]
    contract = ["--contract", folder / "fix.contract"] if made.stdout else []
    said = subprocess.run(
        [binary, "verify", folder, "--json", "--method", "explicit", *contract, *questions], capture_output=True
    )
    verdicts = [result["verdict"] for result in json.loads(said.stdout)["results"]]
    assert "unknown" not in verdicts, said.stdout
    reached = {state for state, verdict in zip(states, verdicts, strict=True) if verdict == "fails"}
    assert nonblocking <= reached <= safest, (nonblocking - reached, reached - safest)
    kind = "guards" if "\npaced\n" in made.stdout else "another contract"
    return f"{kind}, as permissive as the {'safe' if reached == safest else 'nonblocking'} supervisor"
