"""A random LTL formula on a random project: Waterbear's verdict against SPIN's on the exported model."""

import json
import random
import re
import subprocess
from pathlib import Path

from projects import Project, write_project

SHAPES = ["G ({0} -> F {1})", "G F {0}", "F G {0}", "G NOT ({0} AND {1})", "(NOT {0}) W {1}", "G ({0} -> X {1})"]


def atom(rng: random.Random, project: Project) -> str:
    block = rng.choice(project.blocks)
    conditions = [f"{block}.Q", f"({block}.N < 2)", f"({block}.N = 0)", f"({block}.ECC = S0)", f"{block}.T[0]"]
    return rng.choice(rng.choice([conditions, conditions, project.events(), [*project.entries, f"{block}.O0"]]))


def formula(rng: random.Random, project: Project, depth: int) -> str:
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["{}", "{}", "(NOT {})"]).format(atom(rng, project))
    shape = rng.choice(["(G {0})", "(F {0})", "(X {0})", "({0} U {1})", "({0} R {1})", "({0} OR {1})", "({0} -> {1})"])
    return shape.format(*(formula(rng, project, depth - 1) for _ in range(2)))


def run(folder: Path, *command: str, seconds: int = 600) -> str:
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True, timeout=seconds).stdout


def compare(binary: str, rng: random.Random, folder: Path) -> str:
    """Gives the verdict that both have reached, or why the case says nothing."""
    project = write_project(rng, folder)
    shape, depth = (rng.choice(SHAPES), 0) if rng.random() < 0.6 else ("{0}", 3)
    text = shape.format(*(formula(rng, project, depth) for _ in range(2)))
    # For an invariant, the export runs each chain in one step, which must then end.
    options = ["verify", ".", "--untimed", "--data", "exact", "--ltl", f"{text} AND F TRUE" if project.loops else text]
    if project.entries and rng.random() < 0.25:
        options += ["--fair", rng.choice(list(project.entries))]
    own = subprocess.run([binary, *options, "--json", "--max-states", "20000"], cwd=folder, capture_output=True)
    assert own.stdout, own.stderr
    verdict = json.loads(own.stdout)["verdict"]
    if verdict == "unknown":
        return "too large"
    run(folder, binary, *options, "--export", "model.pml")
    try:
        run(folder, "spin", "-a", "model.pml", seconds=5)
    except subprocess.TimeoutExpired:
        return "too hard for SPIN to translate"
    run(folder, "cc", "-O0", "-w", "-DNOREDUCE", "-DCOLLAPSE", "-DVECTORSZ=4096", "-DROOM=64", "-o", "pan", "pan.c")
    claim = ["-a"] if "\nltl " in (folder / "model.pml").read_text() else []
    said = run(folder, "./pan", "-m3000000", *claim)
    errors = re.search(r"errors: (\d+)", said)
    assert errors and "<64)" not in said and "too small" not in said, said
    theirs = "holds" if errors[1] == "0" else "fails"
    assert verdict == theirs, f"{options}: Waterbear says {verdict}, SPIN says {theirs}"
    return verdict
