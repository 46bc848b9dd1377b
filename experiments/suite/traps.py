"""Count how often a trap is solved, or flagged with its true cause."""

import collections

import numpy as np

from experiments import common
from tests.problems.runs import FEWEST_CARRIERS
from tests.problems.traps import FAMILIES


def study(seeds: range) -> None:
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for family, solve in FAMILIES.items():
        for seed in seeds:
            judged = solve(np.random.default_rng(seed))
            is_apart = judged.events < FEWEST_CARRIERS
            counts[family + ", under 30 events" * is_apart][judged.word] += 1
            if judged.word not in ("right", "true flag") and not is_apart:
                print(family, seed, judged.word, judged.result, judged.result.stderr, flush=True)
    words = ["right", "true flag", "wrong cause", "false alarm", "wrong success"]
    rows = [(name, *(own[word] for word in words)) for name, own in counts.items()]
    common.print_table(["", *words], rows)
