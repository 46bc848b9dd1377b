"""Studies and benchmarks. Run each from the checkout, as `python -m experiments.<name>`.

    reproduction/   the paper's own experiments
    accuracy/       errors, coverage and flags on named problems
    suite/          the same on generated problems
    performance/    time and memory on CPU
    gpu/            what can be counted, compiled or timed for a GPU

The problems that the tests use too are in `tests.problems`.
"""

from pathlib import Path

# A study's command does not name its folder, so it stays the same if the study moves.
_FOLDERS = "reproduction", "accuracy", "performance", "gpu"
__path__ += [str(Path(__file__).parent / folder) for folder in _FOLDERS]
