"""Peak memory and time as n, d and K each grow tenfold. The memory figures need Linux."""

import re
from functools import partial
from pathlib import Path

import numpy as np

import rgmm
from benchmarks import report, timing, workloads

USUAL, QUICK = (100_000, 8, 8), (300, 2, 2)
CALLS = ("fit", "bic", "select_n_components", "impute", "conditional_mean")


def megabytes(field):
    status = Path("/proc/self/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e6


def prepare(call, shape, model):
    """The call as a function of nothing, with its input already in memory."""
    X, (_, n_features, n_components) = workloads.separated(*shape)[0], shape
    if call == "fit":
        return partial(rgmm.GaussianMixture(n_components, random_state=0).fit, X)
    if call == "select_n_components":
        sizes = [n_components - 1, n_components]
        return partial(rgmm.select_n_components, X, sizes, criterion="icl", random_state=0)
    if call == "bic":
        return partial(model.bic, X)
    if call == "impute":
        return partial(model.mixture_.impute, workloads.with_holes(X, 0))
    given = np.arange(n_features // 2)
    return partial(model.mixture_.conditional_mean, given, X[:, given])


def cost(call, shape, model):
    """Peak megabytes beyond what the process held before, seconds, and the model."""
    prepare(call, (min(shape[0], 2000), shape[1], 2), model)()  # loads what the call needs
    function = prepare(call, shape, model)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = megabytes("VmRSS")
    seconds, result = timing.timed(function)
    return megabytes("VmHWM") - before, seconds, result if call == "fit" else model


def measure(options):
    usual = QUICK if options.quick else USUAL
    shapes = [usual, *((usual * factors).tolist() for factors in 1 + 9 * np.eye(3, dtype=int))]
    rows, times = [], []
    for shape in shapes[:2] if options.quick else shapes:
        model, cells = None, []
        for call in CALLS:  # each in a fresh process, where no freed memory waits to be reused
            memory, seconds, model = timing.isolated(cost, call, shape, model)
            cells.append(f"{memory:,.0f} MB, {report.figure(seconds)} s")
            times.append(seconds)
        rows.append([*(f"{size:,}" for size in shape), f"{8e-6 * shape[0] * shape[1]:.0f}", *cells])
    base, *grown = np.reshape(times, (-1, len(CALLS)))
    growth = [
        f"{report.geometric_mean(each / base):.1f} for {name}"
        for name, each in zip("ndK", grown, strict=False)
    ]
    return [
        report.table(["n", "d", "K", "Input, MB", *(f"`{call}`" for call in CALLS)], rows),
        f"Ten times the size multiplies the time by {', '.join(growth)} (geometric means).",
    ]
