"""A sweep of the 14 models, and a bootstrap, against R's mclust."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import rgmm
from benchmarks import report, timing, workloads

SETS = ["iris", "cultivars", "diabetes", "banknote", "thyroid"]
N_RESAMPLES = 999
SCRIPT = """
suppressMessages(library(mclust))
X <- read.csv(commandArgs(TRUE)[1], header = FALSE)
sweep <- min(replicate(2, system.time(Mclust(X, verbose = FALSE))[3]))
model <- Mclust(X, verbose = FALSE)
set.seed(0)
resampling <- system.time(MclustBootstrap(model, as.integer(commandArgs(TRUE)[2]), verbose = FALSE))
cat(model$modelName, model$G, -model$bic, sweep, resampling[3])
"""


def has_mclust():
    command = ["Rscript", "-e", "library(mclust)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def theirs(X, n_resamples):
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "table.csv"), Path(folder, "run.R")
        np.savetxt(table, X, delimiter=",")
        script.write_text(SCRIPT)
        command = ["Rscript", script, table, str(n_resamples)]
        name, size, *numbers = subprocess.check_output(command, text=True).split()
    return name, int(size), *map(float, numbers)


def compare(workload, n_resamples):
    X = workload.X
    name, size, bic, sweep, resampling = theirs(X, n_resamples)

    def select():
        return rgmm.select_n_components(X, range(1, 10), covariance_type="all", random_state=0)

    times, selection = timing.repeated(select, 2)
    chosen = selection.model
    model = rgmm.GaussianMixture(size, covariance_type=name, random_state=0).fit(X)
    ours, _ = timing.timed(lambda: model.summary(X, method="bootstrap", n_resamples=n_resamples))
    return [
        workload.name,
        f"{name} {size}: {bic:.1f}",
        f"{chosen.covariance_type} {chosen.n_components}: {np.nanmin(selection.table['bic']):.1f}",
        sweep,
        sweep / min(times),
        resampling,
        resampling / ours,
    ]


def measure(options):
    if not has_mclust():
        return ["Skipped: R with the package mclust is not installed."]
    names, n_resamples = (SETS[:1], 9) if options.quick else (SETS, N_RESAMPLES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [compare(workload, n_resamples) for workload in workloads.load(names, options)]
    sweep, bootstrap = (report.figure(report.geometric_mean(r[i] for r in rows)) for i in (4, 6))
    rows.append(["**Geometric mean**", "", "", "", f"**{sweep}**", "", f"**{bootstrap}**"])
    header = ["Set", "mclust's model, K and BIC", "rgmm's", "mclust's sweep, s", "Speed-up"]
    return [report.table([*header, "mclust's bootstrap, s", "Speed-up"], rows)]
