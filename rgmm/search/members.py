"""Which two components claim each row most, found without holding all responsibilities."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit

from rgmm.data import LocalData
from rgmm.kernels import Block, Gaussians, Kernel


class Members(NamedTuple):
    best: np.ndarray  # (n,)
    second: np.ndarray
    doubt: np.ndarray  # the entropy of the choice between the two

    @classmethod
    def find(cls, sample: LocalData, gaussians: Gaussians) -> "Members":
        (parts,) = sample.fold(_top_two, sample.context.kernel, gaussians, work=gaussians.row_work)
        best, second, margins = map(np.concatenate, zip(*parts, strict=True))
        shares = expit(-margins)
        return cls(best, second, entr(shares) + entr(1 - shares))


def _top_two(block: Block, kernel: Kernel, gaussians: Gaussians) -> tuple[list]:
    """In a list, which folding concatenates."""
    found = []
    for part in block.parts(len(gaussians.means)):
        terms, rows = kernel.score(part.rows, gaussians, "terms").terms, np.arange(len(part.rows))
        best = terms.argmax(axis=1)
        peaks, terms[rows, best] = terms[rows, best], -np.inf
        second = terms.argmax(axis=1)
        found.append((best, second, peaks - terms[rows, second]))
    return (found,)
