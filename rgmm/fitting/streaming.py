"""Riemannian SGD on batches that are seen once."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.fitting import fitter as fitting
from rgmm.mixture import Mixture
from rgmm.model.components import Components
from rgmm.model.objective import Objective
from rgmm.prior import Penalizer

if TYPE_CHECKING:
    from rgmm.estimator import GaussianMixture

_MAX_STEPS_PER_BATCH = 8
_MEMORY_GROWTH = 0.6  # steps then shrink as t^-0.6; at 1/t, early errors would fade too slowly
_REFIT_GROWTH = 1.5


class Stream(NamedTuple):
    """What an estimator remembers between batches. It is pickled as a dict of plain values."""

    n_rows: int = 0
    total: float = 0.0  # the rows' weight
    penalizer: dict[str, Any] | None = None
    settings: tuple = ()  # the options behind the penalizer
    held: np.ndarray | None = None  # the first rows, with their weights as a last column
    n_searched: int = 0

    @classmethod
    def after(cls, options: "GaussianMixture", data: Data, penalizer: Penalizer) -> "Stream":
        return cls(
            data.n_rows, data.total, penalizer._asdict(), _settings(options), None, data.n_rows
        )

    def learn(
        self, options: "GaussianMixture", mixture: Mixture | None, batch: Data
    ) -> tuple[Mixture, "Stream"]:
        n_rows, total = self.n_rows + batch.n_rows, self.total + batch.total
        enough = _warm_up_rows(options.n_components, batch.n_features)
        held, data = None, batch
        if self.held is not None or (mixture is None and n_rows < enough):
            held, data = self._hold(batch, enough)
        last_held = held is not None and n_rows >= enough
        due = held is not None and n_rows >= _REFIT_GROWTH * self.n_searched
        if mixture is None or last_held or due:
            fitter = fitting.Fitter(options, data)
            stream = self.after(options, data, fitter.penalizer)
            held = None if last_held else held
            return fitter.run(None)[0], stream._replace(n_rows=n_rows, total=total, held=held)

        # An automatic prior is fixed once, or each small batch would bring its own objective.
        if (
            self.penalizer
            and isinstance(options.prior, str)
            and self.settings == _settings(options)
        ):
            penalizer = Penalizer(**self.penalizer)
        else:
            penalizer = fitting.Fitter(options, batch).penalizer
        stream = Stream(
            n_rows, total, penalizer._asdict(), _settings(options), held, self.n_searched
        )
        with fitting.numerics(penalizer):
            components = stream._step(mixture._components, batch, penalizer)
            return Mixture._from_components(components), stream

    def _hold(self, batch: Data, enough: int) -> tuple[np.ndarray, Data]:
        """The held rows and this batch, or a sample of it if it is large."""
        sample = batch.sample(16 * enough, np.random.default_rng(0))
        weights = np.ones(sample.n_rows) if sample.weights is None else sample.weights
        held = np.column_stack([sample.rows, sample.scale * weights])
        held = held if self.held is None else np.vstack([self.held, held])
        return held, LocalData(held[:, :-1].copy(), held[:, -1].copy(), 1.0, batch.context)

    def _step(self, components: Components, batch: Data, penalizer: Penalizer) -> Components:
        """Move S_j to S_j + η (M_j − N_j S_j) / (b α_j), with α_j the updated weight.

        That is the preconditioned gradient under the Euclidean retraction. It is also a mean of
        S_j and the batch's moments, so it stays positive definite even for one row.
        """
        unit = _warm_up_rows(*components.means.shape)
        memory = min(self.n_rows - batch.n_rows, unit * (self.n_rows / unit) ** _MEMORY_GROWTH)
        n_steps = min(max(batch.n_rows // (2 * unit), 1), _MAX_STEPS_PER_BATCH)
        # The batch stands for the whole stream, which gives the prior its true share.
        inertia = self.total * (memory * self.total / self.n_rows) / (batch.total / n_steps)
        whole = batch.standing_for(self.total)
        for step in range(n_steps):
            part = whole if n_steps == 1 else whole.batch(np.arange(step, batch.n_rows, n_steps))
            objective = Objective(part, penalizer, self.total)
            at = objective.evaluate(components)
            if at.cost == np.inf:
                raise np.linalg.LinAlgError("The cost overflows")
            components = objective.em_step(at, inertia * components.weights + 1e-12 * self.total)
        return components


def _warm_up_rows(n_components: int, n_features: int) -> int:
    return max(10 * n_components * (n_features + 1), 500)


def _settings(options: "GaussianMixture") -> tuple:
    return options.prior if isinstance(options.prior, str) else None, options.reg_covar
