"""Run the manual's worked examples, which redraws the pictures beside them."""

import contextlib
from pathlib import Path

from tests.problems.pages import run_page

EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"


if __name__ == "__main__":
    with contextlib.chdir(EXAMPLES):
        for page in sorted(EXAMPLES.glob("*.md")):
            print(page.name, *(printed for _, printed in run_page(page, {})), sep="\n")
