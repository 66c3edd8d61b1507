"""How good suggested goals are: `python3 tests/suggestions.py WATERBEAR SEEDS MUTATIONS [TANKER MANIFEST]`.

Goals are suggested from one healthy run of each plant, with its own goals taken out. They must raise no alarm on SEEDS
other healthy runs. Of MUTATIONS edits to each project that change what its pins do, they must catch 80 % in all.

A built-in plant has no chance in it, so another seed runs it up to 5 % faster or slower. The slurry tanker's operator
presses keys at random.
"""

import argparse
import json
import random
import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

from processes import ROOT

# What each plant commands, and the events at which its parts leave.
PINS = {
    "capping": ["M1.EO", "M2.EO", "M3.EO"],
    "conveyor": ["Feed1.Push", "Station.Probe", "Cnvy1.Slot", "RollOff1.*"],
    "cylinders": ["Horizontal.CNF", "Vertical.CNF"],
    "line": [r"S\d.OUT\d", "S6.GOOD"],
    "mixing-tank": [r"P\d.*", "M.*", "D.*"],
    "ovens": [r"Heater\d.EO"],
}
SECONDS = {"line": 20, "conveyor": 60, "cylinders": 60}
TIME = r'(?<=T#)\d+(?:ms|s)\b|(?<== ")\d+m?s(?=")'
CONNECTION = r"<Connection [^>]*/>"


def scaled(text, factor):
    number, unit = re.fullmatch(r"(\d+)(\w+)", text).groups()
    return f"{round(int(number) * (1000 if unit == 'ms' else 1e6) * factor)}us"


def edits(text, rng):
    """Each as the span that is replaced, and what takes its place."""
    for found in re.finditer(TIME, text):
        yield from ((found.span(), scaled(found[0], factor)) for factor in [0.25, 0.5, 2, 4])
    for found in re.finditer(f"{CONNECTION}|<ECTransition [^>]*/>|<ECAction [^>]*/>", text):
        yield found.span(), ""
    for found in re.finditer(r"\b(TRUE|FALSE|AND|OR|NOT)\b(?![^<]*(?:-->|Comment))", text):
        yield found.span(), {"TRUE": "FALSE", "FALSE": "TRUE", "AND": "OR", "OR": "AND", "NOT": ""}[found[0]]
    for group in re.finditer(r"<(EventConnections|DataConnections|ECC)>.*?</\1>", text, re.DOTALL):
        for side in ["Source", "Destination"]:
            ends = list(re.compile(f'(?<= {side}=")[^"]*').finditer(text, *group.span()))
            yield from ((end.span(), rng.choice(ends)[0]) for end in ends for _ in range(2))


class Plant:
    def __init__(self, waterbear, name, folder, manifest):
        self.waterbear, self.name, self.folder = waterbear, name, folder
        tables = re.split(r"(?m)^(?=\[)", manifest)
        self.manifest = "".join(table for table in tables if not re.match(r"\[+goal|\[\[merit.*\ngoal", table, re.S))
        (folder / "waterbear.toml").write_text(self.manifest)
        self.flags = ["--model"] * ("[[model]]" in manifest)

    def call(self, *words):
        return subprocess.run([self.waterbear, *words], capture_output=True, text=True, timeout=300)

    def run(self, seed):
        """The trace and the goals that were violated, or nothing if the project cannot run."""
        steps, seconds = self.steps(random.Random(seed))
        (self.folder.parent / "steps").write_text(steps)
        limits = ["--for", f"{seconds}s", "--max-chain", "10000"]
        done = self.call("run", self.folder, "--input", self.folder.parent / "steps", "--inputs", *limits, *self.flags)
        return (done.stdout, set(re.findall(r"goal (\S+) is violated", done.stderr))) if done.returncode == 0 else None


class BuiltIn(Plant):
    def __init__(self, waterbear, name, place):
        folder = shutil.copytree(ROOT / "simulation/plants" / name, place / name)
        super().__init__(waterbear, name, folder, (folder / "waterbear.toml").read_text())
        self.program = sorted([*folder.glob("*.sys"), *folder.glob("types/*")])
        self.program += [folder / "waterbear.toml"] * ("[production]" in self.manifest)
        self.watchers = ""

    def steps(self, _rng):
        return "\n".join(tomllib.loads(self.manifest)["scenario"].get("setup", [])), SECONDS.get(self.name, 200)

    def healthy_run(self, seed):
        texts = {path: path.read_text() for path in self.folder.rglob("*") if path.is_file()}
        factor = 1 + random.Random(seed).randint(-50, 50) / 1000
        for path, text in texts.items():
            plant, mark, goals = text.partition("# Suggested\n")
            path.write_text(re.sub(TIME, lambda time: scaled(time[0], factor), plant) + mark + goals)
        result = self.run(seed)
        for path, text in texts.items():
            path.write_text(text)
        return result

    def is_pin(self, line):
        return any(re.search(rf"\b{pin}$", line.get("event", "")) for pin in PINS[self.name])


class Tanker(Plant):
    def __init__(self, waterbear, project, manifest, place):
        copy = shutil.copytree(project, place / "tanker", copy_function=shutil.copyfile)
        for path in [copy, *filter(Path.is_dir, copy.rglob("*"))]:
            path.chmod(0o700)
        text = Path(manifest).read_text() + "\n[environment]\nunwired = false\n"
        super().__init__(waterbear, "slurry tanker", next(copy.rglob("test.sys")).parent, text)
        self.program = sorted(path for path in self.folder.rglob("*") if path.suffix.lower() in [".sys", ".sub"])
        (place / "empty.sys").write_text('<System Name="Empty"><Application Name="A"/></System>')
        operations = json.loads(self.call("plan", place / "empty.sys", self.folder, "--json").stdout)["operations"]
        blocks = {operation["target"]: operation["type"] for operation in operations if operation["kind"] == "block"}
        self.keys = sorted((name, kind) for name, kind in blocks.items() if kind in ["IX", "IE"])
        # `run --inputs` prints the pins that a goal reads. These goals cannot be violated.
        outputs = enumerate(name for name, kind in blocks.items() if kind == "QX")
        self.watchers = "".join(
            f'[[goal]]\nname = "pin-{at}"\nnever = "{pin}.OUT AND NOT {pin}.OUT"\n' for at, pin in outputs
        )

    def steps(self, rng):
        lines, now = [], 0
        for _ in range(600):
            (key, kind), now = rng.choice(self.keys), now + rng.randint(500, 6000)
            lines.append(f"{now}ms {key}.IND" + " IN=TRUE" * (kind == "IX"))
            now += rng.randint(200, 4000)
            lines += [f"{now}ms {key}.IND IN=FALSE"] * (kind == "IX")
        return "\n".join(lines), now // 1000 + 10

    healthy_run = Plant.run

    def is_pin(self, line):
        return "input" in line and "OUT" in line["data"]


def at_pins(plant, trace):
    """Each change at a pin, and each event without data there."""
    changes, last = [], {}
    for line in filter(plant.is_pin, map(json.loads, trace.splitlines())):
        name, data = (
            line.get("event") or line["input"],
            {key: value for key, value in line["data"].items() if key != "QI"},
        )
        if not data or last.get(name, dict.fromkeys(data, False)) != data:
            changes.append((line["t_us"], name, str(data)))
        last[name] = data
    return sorted(changes)


def evaluate(plant, seeds, wanted):
    manifest, recording = plant.folder / "waterbear.toml", plant.folder.parent / "healthy.jsonl"
    recording.write_text(plant.run(0)[0])
    goals = plant.call("suggest", plant.folder, "--trace", recording, "--max-time", "5s").stdout
    manifest.write_text(f"{plant.manifest}\n# Suggested\n{goals}\n{plant.watchers}")
    alarms = set().union(*(plant.healthy_run(seed)[1] for seed in range(1, seeds + 1)))
    rng, usual = random.Random(61499), at_pins(plant, plant.run(1)[0])
    texts = {path: path.read_text() for path in plant.program}
    mutations = [(path, *edit) for path, text in texts.items() for edit in edits(text.partition("# Suggested")[0], rng)]
    mutations = sorted(set(mutations))
    rng.shuffle(mutations)
    caught, missed = 0, []
    for path, (start, end), new in mutations:
        if caught + len(missed) < wanted and texts[path][start:end] != new:
            path.write_text(texts[path][:start] + new + texts[path][end:])
            if (result := plant.run(1)) and at_pins(plant, result[0]) != usual:
                caught += bool(result[1] - alarms)
                missed += [f"{path.name}: {texts[path][max(start - 30, 0) : end]!r} -> {new!r}"] * (
                    not result[1] - alarms
                )
            path.write_text(texts[path])
    count = goals.count("[[goal]]")
    tried = caught + len(missed)
    print(f"{plant.name}: {count} goals, {len(alarms)} with a false alarm, {caught} of {tried} mutations caught")
    assert count <= 20
    return alarms, caught, missed


def main():
    parser = argparse.ArgumentParser()
    for name, kind in [("waterbear", Path), ("seeds", int), ("mutations", int)]:
        parser.add_argument(name, type=kind)
    parser.add_argument("tanker", nargs="*")
    parser.add_argument("--only", help="one plant, whose missed mutations are then listed")
    options, results = parser.parse_args(), []
    for name in [options.only] if options.only else [*PINS, *["tanker"] * bool(options.tanker)]:
        with tempfile.TemporaryDirectory() as place:
            waterbear = options.waterbear.resolve()
            plant = (
                BuiltIn(waterbear, name, Path(place))
                if name in PINS
                else Tanker(waterbear, *options.tanker, Path(place))
            )
            results.append(evaluate(plant, options.seeds, options.mutations))
            if options.only:
                print(
                    (plant.folder / "waterbear.toml").read_text().partition("# Suggested")[2], *results[0][2], sep="\n"
                )
    caught, missed = sum(result[1] for result in results), sum(len(result[2]) for result in results)
    assert not any(result[0] for result in results), f"false alarms: {[result[0] for result in results]}"
    assert caught >= 0.8 * (caught + missed) > 0, f"only {caught} of {caught + missed} were caught"


main()
