"""Count how often `fit` solves constrained least squares with a planted solution."""

import jax
import numpy as np

from experiments import common
from tests.problems.programmes import inside_a_ball, judge, on_a_hard_set, programme


def study(first_seed: int, count: int) -> None:
    """Half of the fits are in float32, and half of each kind."""
    many_rows()  # It comes first, since it reports the peak of the whole process's memory.
    table = []
    for is_double in (False, True):
        for make in (programme, on_a_hard_set):
            seeds = first_seed + np.arange(count // 4) + is_double * count
            with jax.enable_x64(is_double):
                words, passes = map(
                    np.array, zip(*(judge(make(seed)) for seed in seeds), strict=True)
                )
            for word in np.unique(words):
                chosen = words == word
                shown = "" if word.startswith("right") else seeds[chosen][:8].tolist()
                known = "float64" if is_double else "float32", make.__name__, word, chosen.sum()
                table.append((*known, np.median(passes[chosen]), passes[chosen].max(), shown))
    common.print_table(["", "kind", "outcome", "fits", "median passes", "most", "seeds"], table)


def many_rows() -> None:
    problems = {count: inside_a_ball(count) for count in (3000, 30_000)}
    outcomes = {count: judge(problem)[0] for count, problem in problems.items()}
    times = common.race({count: lambda p=p: judge(p) for count, p in problems.items()})
    table = [(f"{count:,}", outcomes[count], times[count]) for count in problems]
    common.print_table(["rows on 3 parameters", "outcome", "later calls, s"], table)
    print(f"The process peaked at {common.resident_bytes() / 1e6:.0f} MB.")
