"""Turn off each special rule of the search and the scales, and print a test that then fails.

Run it as `python -m benchmarks.ablation [rule ...]`. A rule that no test needs should go.
"""

import math
import os
import re
import subprocess
import sys
from unittest import mock

import rgmm.estimator  # noqa: F401 (so that a patch reaches its own module alone)
from rgmm.core.densities import GAUSSIAN
from rgmm.search.starts import DEFAULT_METHODS


def _starts_without(**unwanted):
    ((field, value),) = unwanted.items()
    kept = [method for method in DEFAULT_METHODS if getattr(method, field) != value]
    return tuple(method if method in kept else kept[0] for method in DEFAULT_METHODS)


# Each rule's name, the attribute of `rgmm` that holds it, and a value that turns it off.
RULES = {
    "thin-directions": ("search.shrinkage.held_out_spectrum", lambda *_: None),
    "few-rows": ("search.evidence._FEW_ROWS_CHARGE", 0),
    "later-guards": ("fitting.fit._MAX_GUARDS", 0),
    "tight-volume": ("search.shrinkage._MAX_INFLATION", 1e9),
    "own-volume": ("search.shrinkage._KNOWN_VOLUME", math.inf),
    "tails": ("search.evidence._HEAVY_TAILS", math.inf),
    "aicc": ("search.evidence._aicc_penalty", lambda *_: 0),
    "concentric-start": ("search.search.DEFAULT_METHODS", _starts_without(name="concentric")),
    "whitened-starts": ("search.search.DEFAULT_METHODS", _starts_without(scaling="whitened")),
    "k-means-margin": ("search.wide._OVERFIT", 0),
    "few-shells": ("search.starts._FEW_SHELLS", math.inf),
    "small-clusters": ("search.fixed_k._SMALL", 0),
    "narrow-components": ("search.search._MIN_RARE_ROWS", math.inf),
    "duplicates": ("search.search.without_duplicates", lambda sample, _: sample),
    "histograms": ("search.duplicates._MAX_BIN_ROWS", 0),
    "trimmed-starts": ("search.starts._TRIMMED", 0),
    "tails-with-noise": ("search.sample_em.HEAVY_TAILED", GAUSSIAN),
    "tails-in-wide-rows": ("search.sample_em._FEWEST_ROWS", math.inf),
    "patience-with-noise": ("streams.stream._DECISIVE_WITH_NOISE", 5),
    "plain-start": ("fitting.fit._MIN_GROUP", math.inf),
    "inflation": ("fitting.fit._MAX_INFLATION", math.inf),
    "signal-start": ("fitting.given._SIGNAL_WEIGHT", 0.5),
    "stale-start": ("fitting.given.is_stale", lambda *_: False),
    "growth-before-samples": ("fitting.solve._MIN_ROWS_PER_DIMENSION", 0),
    "rare-values": ("data.scales._RARE_VALUES", 0),
    "uneven-grids": ("data.scales._local_steps", lambda *_: None),
}
TESTS = (
    "tests/search",
    "tests/fitting",
    "tests/streams",
    "tests/test_estimator.py",
    "tests/data/test_approximate.py",
)


def pytest_configure():
    """pytest calls this when it loads the module as a plugin."""
    target, value = RULES[os.environ["RGMM_ABLATE"]]
    mock.patch(f"rgmm.{target}", value).start()


def main():
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "benchmarks.ablation", *TESTS]
    for rule in sys.argv[1:] or RULES:
        environment = os.environ | {"RGMM_ABLATE": rule}
        run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        failed = re.search(r"^FAILED (\S+)", run.stdout, re.MULTILINE)
        if run.returncode and not failed:
            sys.exit(run.stdout + run.stderr)
        print(f"{rule:22} {failed[1] if failed else 'NO TEST FAILS'}", flush=True)


if __name__ == "__main__":
    main()
