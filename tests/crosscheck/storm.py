"""A random pattern and share on a model learnt from random traces: Waterbear's numbers against Storm's exact ones.

Patterns are turned into automata here, by derivatives, and run beside the exported chain as a second module.
"""

import json
import random
import re
import subprocess
from pathlib import Path

import stormpy

from projects import write_project

TOLERANCE = 1e-6
EMPTY = ("sequence",)


def events(rng: random.Random, names: list[str], everything: set[str]) -> tuple[str, frozenset[str]]:
    chosen = rng.sample(names, min(len(names), rng.randint(1, 2)))
    text = f"({' | '.join(chosen)})"
    options = [(text, set(chosen))] * 3 + [(f"(not {text})", everything - set(chosen))] * 2 + [("true", everything)]
    text, members = rng.choice(options)
    return text, frozenset(members)


def pattern(rng: random.Random, names: list[str], everything: set[str], depth: int) -> tuple[str, tuple]:
    if depth == 0:
        text, members = events(rng, names, everything)
        return text, ("one", members)
    (a, first), (b, second) = (pattern(rng, names, everything, rng.randrange(depth)) for _ in range(2))
    choices = [(f"({a} . {b})", ("sequence", first, second)), (f"({a} | {b})", ("either", first, second))]
    return rng.choice([*choices, (f"({a}* . {b})", ("sequence", ("repeat", first), second))])


def races(rng: random.Random, seen: set[str], everything: set[str]) -> list[tuple[str, tuple]]:
    """Whether one pair of events comes before a third event. Unlike most random patterns, that is often in doubt."""
    found = []
    for _ in range(6):
        (a, b, c), gap = rng.choices(sorted(seen), k=3), rng.choice([[], ["true"]])
        steps = [("one", frozenset(own)) for own in [{a}, *[everything for _ in gap], {b}]]
        text = " . ".join([f"(not {c})*", a, *gap, b])
        found.append((text, ("sequence", ("repeat", ("one", frozenset(everything - {c}))), *steps)))
    return found


def is_nullable(node: tuple) -> bool:
    if node[0] in ("one", "repeat"):
        return node[0] == "repeat"
    return (all if node[0] == "sequence" else any)(is_nullable(part) for part in node[1:])


def derivatives(node: tuple, event: str) -> set[tuple]:
    """Antimirov's: the sequences that can be left to match after the event."""
    if node[0] == "one":
        return {EMPTY} if event in node[1] else set()
    if node[0] == "either":
        return derivatives(node[1], event) | derivatives(node[2], event)
    if node == EMPTY:
        return set()
    first, rest = (node[1], (node,)) if node[0] == "repeat" else (node[1], node[2:])
    found = {(*own, *rest) for own in derivatives(first, event)}
    skips = node[0] == "sequence" and is_nullable(first)
    return found | (derivatives(("sequence", *rest), event) if skips else set())


def monitor(node: tuple, numbers: dict[str, int]) -> str:
    """It reads each event one step after the chain has taken it."""
    states, lines, matched = [frozenset({node})], [], ["false"]
    for at, state in enumerate(states):
        if any(is_nullable(own) for own in state):
            matched.append(f"m={at}")
            lines.append(f"[step] m={at} -> true;")
            continue
        lines.append(f"[step] m={at} & e=0 -> true;")
        for name, number in numbers.items():
            following = frozenset(own for part in state for own in derivatives(part, name))
            states.extend({following} - set(states))
            lines.append(f"[step] m={at} & e={number} -> (m'={states.index(following)});")
    body = "\n".join(lines)
    return f'module pattern\nm : [0..{len(states)}] init 0;\n{body}\nendmodule\nlabel "match" = {" | ".join(matched)};'


def storm(path: Path, text: str, query: str) -> float:
    path.write_text(text)
    program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties(query, program)
    model = stormpy.build_model[stormpy.Rational](program, properties)
    return float(stormpy.model_checking(model, properties[0])[model.initial_states[0]])


def compare(binary: str, rng: random.Random, folder: Path) -> str:
    """Gives what has been compared, or why the case says nothing."""

    def waterbear(*arguments: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run([binary, *arguments], cwd=folder, capture_output=True, text=True, timeout=600)

    project, options, seen = write_project(rng, folder), ["verify", ".", "--max-states", "5000"], set()
    options += ["--untimed", "--data", rng.choice(["states", "booleans", "exact"])]
    if project.loops or not project.entries:
        return "no trace"
    for number in range(rng.randint(1, 4)):
        entries = rng.choices(list(project.entries), k=rng.choice([30, 600]))
        values = [" ".join(f"{port}={rng.random() < 0.6}" for port in project.entries[own]) for own in entries]
        (folder / "input").write_text("".join(f"{at}ms {own} {values[at]}\n" for at, own in enumerate(entries)))
        if trace := waterbear("run", ".", "--input", "input").stdout:
            (folder / f"trace{number}").write_text(trace)
            options += ["--trace", f"trace{number}"]
            seen |= {json.loads(line)["event"] for line in trace.splitlines()}
    if len(seen) < 3:
        return "no trace"
    exported = waterbear(*options, "--export", "model.prism")
    if exported.returncode == 3:
        return "too large"
    assert exported.returncode == 0, exported.stderr
    chain = (folder / "model.prism").read_text()
    numbers = {name.replace("_", "."): int(own) for name, own in re.findall(r'label "(\w+)" = e=(\d+)', chain)}

    def check(key: str, theirs: float, *query: str) -> None:
        own = json.loads(waterbear(*options, "--json", *query).stdout)[key]
        assert abs(own - theirs) <= TOLERANCE, f"{query}: Waterbear says {own}, Storm says {theirs}"

    between = False
    for text, node in [
        *(pattern(rng, sorted(seen), set(numbers), 3) for _ in range(2)),
        *races(rng, seen, set(numbers)),
    ]:
        theirs = storm(folder / "product.prism", chain + monitor(node, numbers), 'P=? [F "match"]')
        check("probability", theirs, "--probability", text)
        between |= 0 < theirs < 1

    def rate(members: frozenset[str]) -> float:
        condition = " | ".join(["false", *(f"e={numbers[name]}" for name in members)])
        return storm(folder / "share.prism", chain, f"LRA=? [{condition}]")

    # A share leaves out the ends of traces that the exported chain gets stuck in.
    (part, inner), (among, outer) = (events(rng, sorted(seen), set(numbers)) for _ in range(2))
    shared = abs(rate(frozenset(numbers)) - 1) < 1e-12 and rate(outer) > 0
    if shared:
        check("share", rate(inner & outer) / rate(outer), "--share", f"{part} and {among}", "--among", among)
    return ("probabilities and a share" if shared else "probabilities") if between else "only 0 and 1"
