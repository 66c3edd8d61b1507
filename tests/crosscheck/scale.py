"""Times proofs and fixes on large plants: python3 tests/crosscheck/scale.py BINARY [GENERATOR].

The generator is called as `GENERATOR NAME SIZE FOLDER`, and writes the classic benchmarks of supervisory control as
projects. Those are then also given to ABC, SPIN and libFAUDES, each for LIMIT seconds.
"""

import json
import multiprocessing
import random
import resource
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable
from itertools import combinations, product
from pathlib import Path

from machines import Plant
from pdr import pdr
from supervisors import faudes

LIMIT = 20
FAMILIES = {
    "transfer": 100,
    "zones": 100,
    "conveyor": 100,
    "heaters": 64,
    "philosophers": 50,
    "catmouse": 50,
    "counter": 32,
    "tank-real": 100,
    "tank-sensor": 100,
}
ANY_PORT = ["--listen", "127.0.0.1:0", "--console", "127.0.0.1:0"]
SHUT, OPENING, OPEN, CLOSING = range(4)


def timed(work: Callable[[], bool]) -> str:
    began = time.monotonic()
    try:
        return f"{time.monotonic() - began:.2f} s" if work() else "no answer"
    except subprocess.TimeoutExpired:
        return f"over {LIMIT} s"


def run(*command: str | Path, folder: Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=LIMIT)


def synthesis(binary: str, folder: Path) -> str:
    commands = len(tomllib.loads((folder / "waterbear.toml").read_text())["adaptation"]["controllable"])
    began = time.monotonic()
    try:
        made = run(binary, "synthesize", ".", folder=folder)
    except subprocess.TimeoutExpired:
        return f"over {LIMIT} s"
    assert made.returncode == 0 and "cannot check" not in made.stderr, made.stderr
    return f"{time.monotonic() - began:.2f} s, {len(made.stdout.splitlines())} lines for {commands} commands"


def spin(binary: str, folder: Path) -> bool:
    """SPIN gets only the first goal."""
    goal = tomllib.loads((folder / "waterbear.toml").read_text())["goal"][0]["name"]
    steps = [
        [binary, "verify", ".", "--goal", goal, "--export", "model.pml"],
        ["spin", "-a", "model.pml"],
        ["cc", "-O2", "-w", "-DSAFETY", "-DVECTORSZ=65536", "-DMEMLIM=4000", "-o", "pan", "pan.c"],
    ]
    if any(run(*step, folder=folder).returncode for step in steps):
        return False
    said = run("./pan", "-m1000000", "-E", folder=folder).stdout
    return "errors: 0" in said and not any(words in said for words in ("too small", "MEMLIM", "not completed"))


def machine(moves: list[tuple[str, str, str]], commands: list[str]) -> faudes.System:
    system = faudes.System()
    for state in dict.fromkeys(state for source, _, target in moves for state in (source, target)):
        system.InsState(state)
    for event in dict.fromkeys(event for _, event, _ in moves):
        (system.InsControllableEvent if event in commands else system.InsUncontrollableEvent)(event)
    for move in moves:
        system.SetTransition(*move)
    system.SetInitState(moves[0][0])
    system.SetMarkedState(moves[0][0])
    return system


def supervise(family: str, size: int) -> None:
    """One supervisor for the whole of a transfer line or a ring of robots."""
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    starts = [f"start{at}" for at in range(size)]
    plants = [machine([("idle", f"start{at}", "busy"), ("busy", f"end{at}", "idle")], starts) for at in range(size)]
    wishes = []
    for at in range(size - (family == "transfer")):
        own, other = at, (at + 1) % size
        if family == "transfer":
            moves = [(f"n{n}", f"end{own}", f"n{n + 1}") for n in range(2)]
            moves += [(f"n{n + 1}", f"start{other}", f"n{n}") for n in range(2)]
        else:
            moves = [
                move
                for one in (own, other)
                for move in (("free", f"start{one}", f"by{one}"), (f"by{one}", f"end{one}", "free"))
            ]
        wishes.append(machine(moves, starts))
    wholes = []
    for parts in (plants, wishes):
        whole = faudes.System(parts[0])
        whole.StateNamesEnabled(False)
        for part in parts[1:]:
            faudes.Parallel(whole, part, whole)
        wholes.append(whole)
    for start in starts:
        wholes[0].SetControllable(start)
    faudes.InvProject(wholes[1], wholes[0].Alphabet())
    supervisor = faudes.System()
    faudes.SupCon(*wholes, supervisor)
    assert supervisor.Size() > 0


def by_faudes(family: str, size: int) -> bool:
    worker = multiprocessing.Process(target=supervise, args=(family, size))
    worker.start()
    worker.join(LIMIT)
    if worker.is_alive():
        worker.kill()
        raise subprocess.TimeoutExpired(family, LIMIT)
    return worker.exitcode == 0


def family_row(binary: str, generator: str, family: str, size: int, root: Path) -> list[str]:
    unsafe, safe = (root / f"{name}-{size}" for name in (family, f"{family}-safe"))
    for name, folder in ((family, unsafe), (f"{family}-safe", safe)):
        subprocess.run([sys.executable, generator, name, str(size), folder], check=True)
    run(binary, "verify", ".", "--export", "plant.aig", folder=safe)
    return [
        f"{family} {size}",
        timed(lambda: run(binary, "verify", ".", folder=safe).returncode == 0),
        timed(lambda: pdr(safe / "plant.aig", LIMIT) == "holds"),
        timed(lambda: spin(binary, safe)),
        synthesis(binary, unsafe),
        timed(lambda: by_faudes(family, size)) if family in ("transfer", "zones") else "",
    ]


def add_drive(plant: Plant, name: str) -> None:
    """It takes a while to open and to close, and nothing can stop it on its way."""
    moves = {(SHUT, f"Open{name}"): OPENING, (OPEN, f"Close{name}"): CLOSING}
    plant.machines[name] = {**moves, (OPENING, f"End{name}"): OPEN, (CLOSING, f"End{name}"): SHUT}
    plant.commands += [f"Open{name}", f"Close{name}"]


def add_switch(plant: Plant, name: str, is_off_a_command: bool) -> None:
    plant.machines[name] = {(0, f"On{name}"): 1, (1, f"Off{name}"): 0}
    plant.commands += [f"On{name}"] + [f"Off{name}"] * is_off_a_command


def lock(heads: int = 6) -> Plant:
    """A flight of locks. Each head has two gates, four paddles, a bridge, a barrier, and four lights."""
    plant, nevers = Plant(), []
    gates, paddles, lights = (
        [[f"{kind}{head}x{at}" for at in range(count)] for head in range(heads)]
        for kind, count in (("Gate", 2), ("Paddle", 4), ("Light", 4))
    )
    for head in range(heads):
        for name in [*gates[head], *paddles[head], f"Bridge{head}", f"Barrier{head}"]:
            add_drive(plant, name)
        for name in lights[head]:
            add_switch(plant, name, is_off_a_command=True)
        nevers += [f"{light}.S = 1 AND {gate}.S <> {OPEN}" for light in lights[head][:2] for gate in gates[head]]
        nevers += [f"{one}.S = 1 AND {other}.S = 1" for one, other in combinations(lights[head][:3], 2)]
        nevers += [
            f"{lights[head][3]}.S = 1 AND Barrier{head}.S <> {SHUT}",
            f"Bridge{head}.S <> {SHUT} AND Barrier{head}.S <> {OPEN}",
        ]
        nevers += [f"{gate}.S = {OPEN} AND Bridge{head}.S <> {OPEN}" for gate in gates[head]]
        if head > 0:
            waterways = product(gates[head - 1] + paddles[head - 1][:3], gates[head] + paddles[head][:3])
            nevers += [f"{one}.S <> {SHUT} AND {other}.S <> {SHUT}" for one, other in waterways]
            nevers += [f"{paddles[head - 1][3]}.S = {OPEN} AND {gate}.S <> {SHUT}" for gate in gates[head]]
    plant.goals = {f"rule{number}": never for number, never in enumerate(nevers)}
    return plant


def conflicts(count: int = 80) -> Plant:
    """Robots of which random pairs must not work together."""
    plant = Plant()
    for at in range(count):
        add_switch(plant, f"R{at}", is_off_a_command=False)
    pairs = random.Random(1).sample(list(combinations(range(count), 2)), 3 * count)
    plant.goals = {f"pair{one}-{other}": f"R{one}.S = 1 AND R{other}.S = 1" for one, other in pairs}
    return plant


def budget(count: int = 40) -> Plant:
    """Loads of different sizes on one supply."""
    plant, dice = Plant(), random.Random(1)
    weights = [dice.randint(1, 9) for _ in range(count)]
    for at in range(count):
        add_switch(plant, f"L{at}", is_off_a_command=False)
    load = " + ".join(f"{weight} * BOOL_TO_INT(L{at}.S = 1)" for at, weight in enumerate(weights))
    plant.goals = {"supply": f"{load} > {sum(weights) // 2}"}
    return plant


def guarding(binary: str, goals: int, folder: Path) -> float:
    """The seconds from the start of `up` until each of so many independent goals has its contract."""
    folder.mkdir()
    names = [f"G{at}{side}" for at in range(goals) for side in "ab"]
    blocks = "".join(f'<FB Name="{name}" Type="E_SR"/>' for name in names)
    (folder / "Plant.sys").write_text(
        f'<System Name="P"><Application Name="App"><SubAppNetwork>{blocks}</SubAppNetwork></Application></System>'
    )
    manifest = "".join(f'[[goal]]\nname = "G{at}"\nnever = "G{at}a.Q AND G{at}b.Q"\n' for at in range(goals))
    (folder / "waterbear.toml").write_text(
        f"{manifest}[adaptation]\ncontrollable = {json.dumps([f'{name}.EO' for name in names])}\n"
    )
    data, began = folder.with_name(f"{folder.name}-data"), time.monotonic()
    with subprocess.Popen(
        [binary, "up", folder, "--data", data, *ANY_PORT], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as up:
        try:
            assert up.stdout and up.stdout.readline()
            while time.monotonic() - began < 300:
                status = json.loads(
                    run(binary, "status", "--json", "--config", data / "client.toml", folder=folder).stdout or "{}"
                )
                if sum(bool(contract.get("device")) for contract in status.get("contracts", [])) == goals:
                    return time.monotonic() - began
                time.sleep(0.02 + (time.monotonic() - began) / 20)
            raise TimeoutError(f"{goals} goals are not guarded")
        finally:
            up.terminate()


def main(binary: str, generator: str = "") -> None:
    binary = str(Path(binary).resolve())
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for make in (lock, conflicts, budget):
            plant = make()
            plant.write(root / make.__name__)
            size = f"{len(plant.machines)} components, {len(plant.goals)} goals"
            print(f"{make.__name__}, {size}: {synthesis(binary, root / make.__name__)}", flush=True)
        few, many = (guarding(binary, goals, root / f"goals{goals}") for goals in (100, 1000))
        print(f"guarding 100 goals: {few:.2f} s; 1,000: {many:.2f} s, or {many / few:.1f} times as long", flush=True)
        if generator:
            print("| Plant | `verify` | ABC | SPIN | `synthesize` | libFAUDES |")
            for family, size in [("transfer", 4), ("zones", 8), *FAMILIES.items()]:
                print("|", " | ".join(family_row(binary, generator, family, size, root)), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
