"""A benchmark's options, and its tables in the marked section of a docs page."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parent.parent / "docs"


def parser(description):
    """The options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", type=Path, help="a folder with wine.csv, magic.csv and ccpp.csv")
    options.add_argument("--write", action="store_true", help="put the tables into docs/")
    return options


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(np.asarray(list(values), dtype=float)))))


def figure(value):
    """Three significant digits."""
    if np.isnan(value):
        return "failed"
    if abs(value) < 0.01:
        return f"{value:.1e}" if value else "0"
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def table(header, rows):
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    cells = [[figure(c) if isinstance(c, float) else str(c) for c in line] for line in lines]
    return "\n".join("| " + " | ".join(line) + " |" for line in cells)


def at_least(measure, target, measured):
    return [measure, f"≥ {target}", float(measured), "yes" if measured >= target else "**no**"]


def at_most(measure, target, measured):
    return [measure, f"≤ {target}", float(measured), "yes" if measured <= target else "**no**"]


def verdicts(rows):
    return table(["Measure", "Target", "Measured", "Met"], rows)


def versions(*packages):
    return ", ".join(f"{each} {version(each)}" for each in packages)


def machine(*packages):
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    vectors = next((f", {flag.upper()}" for flag in ("avx512f", "avx2") if flag in info), "")
    return (
        f"Measured on {os.cpu_count()} cores ({name[1] if name else platform.machine()}{vectors}) "
        f"with Python {platform.python_version()}, {versions('numpy', *packages)}."
    )


def publish(page, section, *parts, write):
    """Print the parts, and with `write` put them between the section's markers."""
    text = "\n\n".join(parts)
    print(f"\n## {section}\n\n{text}\n", flush=True)
    if write:
        opening, closing = f"<!-- {section} -->", f"<!-- /{section} -->"
        before, rest = (DOCS / page).read_text(encoding="utf-8").split(opening)
        after = rest.split(closing)[1]
        (DOCS / page).write_text(f"{before}{opening}\n{text}\n{closing}{after}", encoding="utf-8")
