"""Plants of small state machines behind buttons, as data and as a 4diac project."""

import json
import random
from dataclasses import dataclass, field
from pathlib import Path
from xml.sax.saxutils import escape

State = tuple[int, ...]


@dataclass
class Plant:
    """Each machine starts in state 0, and sends its state as `S` whenever that changes."""

    # For each machine, the state that an event leads to from a state.
    machines: dict[str, dict[tuple[int, str], int]] = field(default_factory=dict)
    # The events that a fix may hold. Each event comes from a button of its name.
    commands: list[str] = field(default_factory=list)
    goals: dict[str, str] = field(default_factory=dict)

    def events(self) -> list[str]:
        return sorted({event for moves in self.machines.values() for _, event in moves})

    def after(self, state: State, event: str) -> State:
        return tuple(moves.get((own, event), own) for own, moves in zip(state, self.machines.values(), strict=True))

    def condition(self, state: State) -> str:
        return " AND ".join(f"{name}.S = {own}" for name, own in zip(self.machines, state, strict=True))

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "Button.fbt").write_text(block_type("Button", {(0, "PRESS"): 0}, with_state=False))
        blocks = [f'<FB Name="{event}" Type="Button"/>' for event in self.events()]
        wires = []
        for name, moves in self.machines.items():
            (folder / f"{name}Type.fbt").write_text(block_type(f"{name}Type", moves, with_state=True))
            blocks.append(f'<FB Name="{name}" Type="{name}Type"/>')
            heard = sorted({event for _, event in moves})
            wires += [f'<Connection Source="{event}.EO" Destination="{name}.{event}"/>' for event in heard]
        (folder / "Plant.sys").write_text(
            f'<System Name="Plant"><Application Name="App"><SubAppNetwork>{"".join(blocks)}'
            f"<EventConnections>{''.join(wires)}</EventConnections></SubAppNetwork></Application></System>"
        )
        goals = "".join(f'[[goal]]\nname = "{name}"\nnever = "{never}"\n' for name, never in self.goals.items())
        commands = json.dumps([f"{command}.EO" for command in self.commands])
        (folder / "waterbear.toml").write_text(f"{goals}[adaptation]\ncontrollable = {commands}\n")


def block_type(name: str, moves: dict[tuple[int, str], int], with_state: bool) -> str:
    states = sorted({0, *moves.values(), *(state for state, _ in moves)})
    inputs = "".join(f'<Event Name="{event}" Type="Event"/>' for event in sorted({event for _, event in moves}))
    output = '<Event Name="EO" Type="Event">' + '<With Var="S"/>' * with_state + "</Event>"
    data = '<OutputVars><VarDeclaration Name="S" Type="USINT"/></OutputVars>' * with_state
    chart = "".join(
        f'<ECState Name="In{state}"><ECAction Algorithm="Set{state}" Output="EO"/></ECState>' for state in states
    ) + "".join(
        f'<ECTransition Source="In{state}" Destination="In{target}" Condition="{event}"/>'
        for (state, event), target in moves.items()
    )
    code = "".join(
        f'<Algorithm Name="Set{state}"><ST>{escape(f"S := {state};") * with_state}</ST></Algorithm>' for state in states
    )
    return (
        f'<FBType Name="{name}"><InterfaceList><EventInputs>{inputs}</EventInputs><EventOutputs>{output}</EventOutputs>'
        f"{data}</InterfaceList><BasicFB><ECC>{chart}</ECC>{code}</BasicFB></FBType>"
    )


def random_plant(dice: random.Random) -> tuple[Plant, list[dict[int, int]]]:
    """A plant, and for each goal the state that it forbids the machines at some positions."""
    plant = Plant()
    sizes = [dice.randint(2, 4) for _ in range(3)]
    for position, size in enumerate(sizes):
        arcs = [(state, (state + 1) % size) for state in range(size)]
        arcs += [(dice.randrange(size), dice.randrange(size)) for _ in range(dice.randint(0, 2))]
        moves = {(source, f"E{position}_{at}"): target for at, (source, target) in enumerate(arcs) if source != target}
        plant.machines[f"M{position}"] = moves
    plant.commands = [event for event in plant.events() if event.endswith("_0") or dice.random() < 0.6]
    forbidden = []
    for number in range(dice.randint(1, 3)):
        goal = {
            position: dice.randrange(1, sizes[position]) for position in dice.sample(range(3), dice.choice([2, 2, 3]))
        }
        forbidden.append(goal)
        plant.goals[f"g{number}"] = " AND ".join(f"M{position}.S = {state}" for position, state in goal.items())
    return plant, forbidden
