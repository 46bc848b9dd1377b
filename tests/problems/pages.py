"""Run the Python in a page of the manual."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

BLOCK = re.compile(r"```python\n(.*?)```\n(?:```text\n(.*?)```\n)?", re.DOTALL)


def run_page(page: Path, scope: dict) -> Iterator[tuple[str, str]]:
    """For each block of Python: the output that the page shows, and what it has printed."""
    for code, shown in BLOCK.findall(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), scope)
        yield shown, printed.getvalue()
