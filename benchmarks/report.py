"""Print results, and put them in their place in the manual."""

import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
JAX = "jax " + ".".join(version("jax").split(".")[:2])


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def figure(value: float) -> str:
    """Three digits, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def judged(text: str, met: bool) -> str:
    return text if met else f"{text} MISSED"


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*?)\n.*?cpu MHz\s*: ([\d.]+)", text, re.DOTALL)
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    processor = platform.processor()
    if model:
        processor = f"{model[1].split(' @')[0]} at {float(model[2]) / 1000:.1f} GHz"
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}."


def _part(name: str) -> str:
    return f"(?s)<!-- {re.escape(name)} -->.*?<!-- end -->"


def published_rows(page: str, name: str) -> list[list[str]]:
    """The cells of the table in that part of `page`, without its header."""
    part = "".join(re.findall(_part(name), (DOCS / page).read_text("utf-8")))
    lines = [line for line in part.splitlines() if line.startswith("|")][2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def publish(page: str, name: str, text: str) -> None:
    """Replace the part of `page` between the comments `name` and `end`, or add such a part."""
    path, part = DOCS / page, f"<!-- {name} -->\n{text}\n<!-- end -->"
    updated, found = re.subn(_part(name), lambda _: part, path.read_text("utf-8"))
    path.write_text(updated if found else f"{updated}\n{part}\n", "utf-8")
