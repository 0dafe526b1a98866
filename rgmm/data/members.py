"""Which two components claim each row most, found without holding all responsibilities."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit

from rgmm.kernels import Block, Gaussians, Kernel


class Members(NamedTuple):
    best: np.ndarray  # (n,)
    second: np.ndarray
    peaks: np.ndarray  # the best one's term
    margins: np.ndarray  # its lead over the second's

    @property
    def doubt(self) -> np.ndarray:
        """The entropy of the choice between the two."""
        shares = expit(-self.margins)
        return entr(shares) + entr(1 - shares)

    @classmethod
    def join(cls, folded: tuple) -> "Members":
        """From the sum of `top_two` over the blocks."""
        (parts,) = folded
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def top_two(block: Block, kernel: Kernel, gaussians: Gaussians) -> tuple[list]:
    """In a list, which folding concatenates."""
    found = []
    for part in block.parts(len(gaussians.means)):
        terms, rows = kernel.score(part.rows, gaussians, "terms").terms, np.arange(len(part.rows))
        best = terms.argmax(axis=1)
        peaks, terms[rows, best] = terms[rows, best], -np.inf
        second = terms.argmax(axis=1)
        found.append((best, second, peaks, peaks - terms[rows, second]))
    return (found,)
