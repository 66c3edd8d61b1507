"""Compares Waterbear with SPIN, Storm, ABC and libFAUDES.

python3 tests/crosscheck BINARY CASES [FIRST_SEED [TOOL...]]
"""

import random
import shutil
import sys
import tempfile
from collections import Counter
from importlib import import_module
from itertools import count
from pathlib import Path

TOOLS = ("spin", "storm", "pdr", "supervisors")
VOID = {"too large", "no trace", "only 0 and 1", "too hard for SPIN to translate"}


def main(binary: str, cases: str, first_seed: str = "0", *tools: str) -> None:
    for tool in map(import_module, tools or TOOLS):
        tally: Counter[str] = Counter()
        for seed in count(int(first_seed)):
            folder = Path(tempfile.mkdtemp())
            try:
                tally[tool.compare(str(Path(binary).resolve()), random.Random(seed), folder)] += 1
            except Exception:
                print(f"{tool.__name__}: seed {seed} has failed; its files are in {folder}", file=sys.stderr)
                raise
            shutil.rmtree(folder)
            compared = sum(own for outcome, own in tally.items() if outcome not in VOID)
            assert tally.total() < 40 + 10 * compared, f"too few cases can be compared: {tally}"
            if compared == int(cases):
                break
        print(f"{tool.__name__} agrees on {cases} models: {dict(tally)}", flush=True)


main(*sys.argv[1:])
