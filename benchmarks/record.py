"""Write the tables of docs/measurements.md: python benchmarks/record.py [word ...].

A line "From `python benchmarks/...`:" on that page introduces the tables that its command prints.
This runs each such command that contains one of the words, or all of them, which takes hours.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs/measurements.md"
TABLES = r"(?:\n(?:\|.*\n)+)+"
RECORD = re.compile(rf"^(From `python (benchmarks/[^`]+)`:\n){TABLES}", re.MULTILINE)


def tables_in(output):
    """The Markdown tables among the lines of an output, each after an empty line."""
    rows = [line for line in output.splitlines(keepends=True) if line.startswith("|")]
    if not rows:
        raise ValueError("The command has printed no table.")
    are_heads = [following.startswith("| ---") for following in [*rows[1:], ""]]
    return "".join(f"\n{x}" if is_head else x for x, is_head in zip(rows, are_heads, strict=True))


def with_tables(page, command, output):
    """The page with what a command has printed in the place of its earlier tables."""
    return RECORD.sub(lambda x: x[1] + tables_in(output) if x[2] == command else x[0], page)


if __name__ == "__main__":
    for _, command in RECORD.findall(PAGE.read_text("utf-8")):
        if not sys.argv[1:] or any(word in command for word in sys.argv[1:]):
            print(command, flush=True)
            output = subprocess.check_output(
                [sys.executable, *shlex.split(command)], cwd=ROOT, encoding="utf-8"
            )
            PAGE.write_text(with_tables(PAGE.read_text("utf-8"), command, output), "utf-8")
