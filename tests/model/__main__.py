"""The long run. From `tests/`: `python -m model [positions|limits] OPERATIONS [SEED]`, or `... mutants`."""

import itertools
import logging
import sys
from collections import Counter

from model import limits, machine, mutants, positions

_EXAMPLES = 20


def long_run(run, operations, first_seed=1000):
    total = Counter()
    for seed in itertools.count(first_seed):
        total += run(seed)
        if total["operations"] >= operations:
            print(f"seeds {first_seed} to {seed}:", dict(total))
            return


def hunt(name, most=60_000):
    operations = 0
    with mutants.put_back(name):
        for seed in itertools.count():
            try:
                operations += machine.run(seed, _EXAMPLES)["operations"]
            except Exception:
                return f"caught within {operations + machine.Machine.tally['operations']:,} operations"
            if operations > most:
                return "NOT CAUGHT"


if sys.argv[1] == "mutants":
    for mutant in sys.argv[2:] or mutants.MUTANTS:
        print(f"{mutant}: {hunt(mutant)}", flush=True)
elif sys.argv[1] in ("positions", "limits"):
    logging.getLogger("binance_orders").setLevel(logging.ERROR)
    long_run({"positions": positions, "limits": limits}[sys.argv[1]].run, *map(int, sys.argv[2:]))
else:
    long_run(lambda seed: machine.run(seed, _EXAMPLES), *map(int, sys.argv[1:]))
