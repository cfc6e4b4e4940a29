"""The long run. From `tests/`: `python -m model 1000000`, or `python -m model mutants`."""

import itertools
import sys
from collections import Counter

from model import machine, mutants

_EXAMPLES = 20


def long_run(operations, first_seed):
    total = Counter()
    for seed in itertools.count(first_seed):
        total += machine.run(seed, _EXAMPLES)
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
else:
    long_run(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 1000)
