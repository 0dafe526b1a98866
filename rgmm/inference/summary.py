"""A fit's estimates with their standard errors and intervals, as a table."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import entr, ndtri

from rgmm import kernels
from rgmm.core.parameters import Parameters
from rgmm.data import LocalData
from rgmm.fitting.fit import numerics
from rgmm.fitting.settings import Settings
from rgmm.inference import cautions
from rgmm.inference.information import estimates, observed_errors
from rgmm.inference.resampling import bootstrap
from rgmm.model.objective import Objective
from rgmm.model.scoring import criteria
from rgmm.support import html
from rgmm.support.memory import check_memory
from rgmm.support.options import MAX_REPEATS, check_choice, check_count, check_flag, check_number

_MAX_FETCHED = 2**23  # values of a Dask collection
_MAX_SHOWN = 80  # rows; a longer table shows no covariances between columns


class Values(NamedTuple):
    """A number for each parameter."""

    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    covariances: np.ndarray  # (K, d, d)
    noise_weight: float


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `model.summary` returns. Print it, or pass its `table` to `pandas.DataFrame`.

    Attributes:
        log_likelihood: The total over the rows.
        entropy: That of the responsibilities, summed over the rows. It is 0 if none is in doubt.
        n_failed: The bootstrap's refits that failed, and were left out.
        notes: Why the errors may mislead. Each was also a warning.
    """

    estimates: Values
    standard_errors: Values
    lower: Values
    upper: Values
    level: float
    method: str
    log_likelihood: float
    bic: float
    icl: float
    entropy: float
    n_parameters: int
    n_failed: int
    notes: tuple[str, ...]
    feature_names: tuple[str, ...]
    title: str

    @cached_property
    def table(self) -> dict[str, np.ndarray]:
        """Columns, with an entry for each parameter that the model does not hold at 0.

        They are "component" (−1 for noise), "parameter", "feature", "other_feature", "estimate",
        "standard_error", "lower" and "upper".
        """
        values = self.estimates, self.standard_errors, self.lower, self.upper
        names = self.feature_names
        rows = []
        for j, matrix in enumerate(self.estimates.covariances):
            rows.append((j, "weight", "", "", *(v.weights[j] for v in values)))
            for i, name in enumerate(names):
                rows.append((j, "mean", name, "", *(v.means[j, i] for v in values)))
            for i, name in enumerate(names):
                rows.append((j, "variance", name, "", *(v.covariances[j, i, i] for v in values)))
            for i, k in np.argwhere(np.triu(matrix, 1)):
                numbers = (v.covariances[j, i, k] for v in values)
                rows.append((j, "covariance", names[i], names[k], *numbers))
        if self.estimates.noise_weight:
            rows.append((-1, "weight", "", "", *(v.noise_weight for v in values)))
        keys = "component parameter feature other_feature estimate standard_error lower upper"
        return dict(zip(keys.split(), map(np.array, zip(*rows, strict=True)), strict=True))

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """The header and rows as text, and the lines below them."""
        rows = list(zip(*self.table.values(), strict=True))
        shown = rows if len(rows) <= _MAX_SHOWN else [row for row in rows if row[1] != "covariance"]
        cells = [
            ["component", "parameter", "estimate", "std. error", f"{100 * self.level:g}% interval"]
        ]
        for j, kind, feature, other, *numbers in shown:
            estimate, error, lower, upper = _rounded(numbers)
            label = f"{kind} {feature}{', ' * bool(other)}{other}".strip()
            doubt = [error, f"[{lower}, {upper}]"] if numbers[1] else ["fixed", ""]
            cells.append(
                ["noise" if j < 0 else str(j) * (kind == "weight"), label, estimate, *doubt]
            )
        footer = [
            f"Log-likelihood {self.log_likelihood:,.2f} with {self.n_parameters} parameters; BIC "
            f"{self.bic:,.2f}; ICL {self.icl:,.2f}; entropy {self.entropy:,.2f}."
        ]
        if len(shown) < len(rows):
            footer.append("The covariances between columns are in summary.table.")
        return cells, [*footer, *(f"Caution: {note}" for note in self.notes)]

    def __repr__(self) -> str:
        cells, footer = self._cells()
        widths = np.char.str_len(cells).max(axis=0)
        layout = "{:<%d}  {:<%d}  {:>%d}  {:>%d}  {:>%d}" % tuple(widths)  # noqa: UP031
        header, *lines = (layout.format(*row).rstrip() for row in cells)
        rule = "-" * len(header)
        return "\n".join([self.title, rule, header, rule, *lines, rule, *footer])

    def _repr_html_(self) -> str:
        cells, footer = self._cells()
        return html.table(self.title, cells[0], cells[1:], notes=footer)


def _rounded(numbers: list[float]) -> list[str]:
    """An estimate, its error and its bounds, to the second digit of the error."""
    if not numbers[1]:
        return [f"{each:.6g}" for each in numbers]
    last = math.floor(math.log10(numbers[1])) - 1
    if -7 < last < 7:
        return [f"{each:.{max(-last, 0)}f}" for each in numbers]
    return [
        f"{each:.{max(int(math.log10(abs(each) or 1e-300) // 1) - last, 0)}e}" for each in numbers
    ]


def summarize(
    objective: Objective,
    fit: Parameters,
    settings: Settings,
    rng: np.random.Generator,
    *,
    name: str,
    names: tuple[str, ...] | None,
    converged: bool,
    n_parameters: int,
    method: str,
    level: float,
    n_resamples: int,
    progress: bool,
) -> Summary:
    """The summary of the model `fit`, which has this `name`. `BaseMixture.summary` has the rest."""
    check_choice("method", method, ("information", "bootstrap"))
    check_count("n_resamples", n_resamples, minimum=2, maximum=MAX_REPEATS)
    check_flag("progress", progress)
    if not check_number("level", level, positive=True) < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
    K, d = fit.means.shape
    check_memory(32 * K * d * d, "A summary's covariances", "Use fewer columns.")
    data = objective.data
    if not isinstance(data, LocalData) and data.n_counted * d <= _MAX_FETCHED:
        data = data.sample(data.n_counted, rng)
        objective = objective._replace(data=data)
    n_failed = 0
    with numerics():
        notes = list(cautions.about_fit(objective, fit, converged))
        centre = _values(estimates(fit), fit)
        if method == "information":
            errors, remaining = observed_errors(objective, fit, n_parameters)
            lower, upper = (
                _bound(centre, _values(errors, fit), side * ndtri((1 + level) / 2))
                for side in (-1, 1)
            )
            source = "the observed information"
        else:
            optimum, draws = bootstrap(objective, fit, settings, n_resamples, rng, progress)
            remaining = optimum - estimates(fit)
            errors = (draws - draws[0]).std(axis=0, ddof=1)
            errors[errors < 1e-14 * np.abs(draws[0])] = 0  # round-off in a fixed parameter
            ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
            lower, upper = (_values(end, fit) for end in ends)
            source = f"{len(draws)} bootstrap resamples"
            if n_failed := n_resamples - len(draws):
                notes.append(
                    f"{n_failed} of {n_resamples} refits failed and were left out, so the errors "
                    "may be too small. Raise max_iter, or use prior='auto'."
                )
        notes += cautions.about_optimum(remaining, errors) if converged else []
        public = fit._replace(density=fit.density.with_flat(()))  # as the estimator scores
        scores = criteria(public, data, n_parameters)
        (entropy,) = data.fold(_entropy, public, work=fit.row_work)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    nu = fit.density.degrees_of_freedom
    tails = f" and ν = {nu:.3g}; the covariances are scale matrices" if nu < math.inf else ""
    return Summary(
        estimates=centre,
        standard_errors=_values(errors, fit),
        lower=lower,
        upper=upper,
        level=level,
        method=method,
        log_likelihood=scores["log_likelihood"] * data.size,
        bic=scores["bic"],
        icl=scores["icl"],
        entropy=entropy * data.scale * data.size / data.total,
        n_parameters=n_parameters,
        n_failed=n_failed,
        notes=tuple(notes),
        feature_names=names or tuple(f"x{i}" for i in range(d)),
        title=f"{name}, on {data.size:,.0f} rows. Errors from {source}, given K = {K}{tails}.",
    )


def _values(vector: np.ndarray, like: Parameters) -> Values:
    """From the order of `estimates`."""
    K, d = like.means.shape
    weights, means, stack = np.split(vector, len(like.all_log_weights) + np.array([0, K * d]))
    matrices = like.covariance_type.to_dense(stack.reshape(like.factors.shape))
    matrices = matrices.repeat(K // len(matrices), axis=0)
    return Values(weights[:K], means.reshape(K, d), matrices, float(weights[K:].sum()))


def _bound(centre: Values, errors: Values, z: float) -> Values:
    """One end of each interval, z standard errors away on a scale that keeps it in range."""
    variances = centre.covariances.diagonal(0, 1, 2)
    factors = np.exp(np.minimum(abs(z) * errors.covariances.diagonal(0, 1, 2) / variances, 300))
    widest = np.sqrt(variances * factors)
    limit = widest[:, None] * widest[..., None]
    covariances = np.clip(centre.covariances + z * errors.covariances, -limit, limit)
    np.einsum("kii->ki", covariances)[...] = variances * factors ** np.sign(z)
    weights = _wilson(centre.weights, errors.weights, z)
    noise_weight = float(_wilson(centre.noise_weight, errors.noise_weight, z))
    return Values(weights, centre.means + z * errors.means, covariances, noise_weight)


def _wilson(share: np.ndarray | float, error: np.ndarray | float, z: float) -> np.ndarray:
    """Wilson's bound, for as many trials as would give a share this standard error."""
    pull = (z * error) ** 2 / np.maximum(share * (1 - share), 1e-300)
    bound = share + pull / 2 + np.sign(z) * np.hypot(z * error, pull / 2)
    return np.clip(bound / (1 + pull), 0, 1)


def _entropy(block: kernels.Block, fit: Parameters) -> tuple[float]:
    parts = block.parts(len(fit.means))
    return (
        sum(p.total(entr(kernels.score(p.rows, fit, "responsibilities")).sum(1)) for p in parts),
    )
