"""A benchmark's options, and its tables in the marked section of a docs page."""

import argparse
import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import rgmm
from benchmarks import timing

DOCS = Path(__file__).parent.parent / "docs"


def parser(description):
    """The options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--data",
        type=Path,
        help="a folder with wine.csv, magic.csv, ccpp.csv, faithful.csv, natural_patches.npz and "
        "labelled/*; workloads whose files are absent are left out",
    )
    mode = options.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="put the tables into docs/")
    mode.add_argument("--quick", action="store_true", help="only check that the code runs")
    return options


def prepare(parser, options, pages):
    """Refuse now what would otherwise spoil the run at its end. `pages` is by section."""
    if options.data and not options.data.is_dir():
        parser.error(f"--data must be a folder; got {options.data}")
    if options.write:
        absent = [f"{name} in docs/{page}" for name, page in pages.items() if not find(page, name)]
        if absent:
            parser.error(f"no <!-- NAME --> and <!-- /NAME --> markers for {', '.join(absent)}")
    if options.quick:
        timing.MIN_SECONDS = 0
    timing.ignore_early_stops()


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(np.asarray(list(values), dtype=float)))))


def signed(value):
    return f"{value:+.3f}"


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


def versions(*packages):
    def one(package):
        try:
            return f"{package} {version(package)}"
        except PackageNotFoundError:
            return f"{package} (not installed)"

    return ", ".join(map(one, packages))


def machine():
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    # The peers' speed depends on it, and OPENBLAS_CORETYPE can hold it below the processor's.
    blas = sorted({each.get("architecture") for each in threadpool_info()} - {None})
    return (
        f"Measured on {os.cpu_count()} cores ({name[1] if name else platform.machine()}) with the "
        f"{rgmm.active_kernel()} kernel, {''.join(f'BLAS for {each}, ' for each in blas)}"
        f"Python {platform.python_version()}, {versions('numpy', 'scikit-learn')}."
    )


def find(page, section):
    """The match whose group is what lies between the section's markers, or None."""
    text = (DOCS / page).read_text(encoding="utf-8") if (DOCS / page).exists() else ""
    return re.search(f"<!-- {section} -->(.*?)<!-- /{section} -->", text, re.DOTALL)


def publish(page, section, measure, options):
    """Print the paragraphs that `measure` returns, and with --write put them into the page."""
    print(f"\n## {section}\n", flush=True)
    seconds, paragraphs = timing.timed(lambda: measure(options))
    text = "\n\n".join([*paragraphs, machine()])
    print(f"{text}\n\n({section} took {seconds:.0f} s)", flush=True)
    if options.write:
        match = find(page, section)
        before, after = match.string[: match.start(1)], match.string[match.end(1) :]
        (DOCS / page).write_text(f"{before}\n{text}\n{after}", encoding="utf-8")
