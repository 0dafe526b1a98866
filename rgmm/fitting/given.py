"""Starts that the user gave, in whole or in part, and starts left by an earlier fit."""

import math
from collections.abc import Iterator

import numpy as np

from rgmm import kernels
from rgmm.core.parameters import Noise, Parameters
from rgmm.data import Data, LocalData
from rgmm.fitting.settings import Settings
from rgmm.model import checks
from rgmm.model.noise import widened
from rgmm.search.conversion import converted
from rgmm.search.labels import labelled_examples
from rgmm.search.matching import match
from rgmm.search.search import Search

_SIGNAL_WEIGHT = 0.05
_TESTED_LABELS = 1024  # of each class


def given_starts(settings: Settings, search: Search) -> Iterator[Parameters]:
    """The user's parameters, with any that are missing taken from a partition of the rows."""
    weights, means, factors = _given_parts(settings, search.template)
    start = search.template
    if weights is None or means is None or factors is None:
        start = search.around(means) if means is not None else _clusters(settings, search)
    start = start if weights is None else start.with_weights(weights)
    start = start if means is None else start._replace(means=means)
    start = widened(start if factors is None else start.with_factors(factors))
    yield start
    frozen = settings.frozen
    if frozen and weights is None:
        known = frozen.means | (frozen.covariances & (not settings.covariance_type.shared))
        if known.any():
            # Free components also start light, or they miss a small signal on a known background.
            weights = np.where(known, 1 / known.sum(), _SIGNAL_WEIGHT / max((~known).sum(), 1))
            yield start.with_weights(start.and_noise(weights, _SIGNAL_WEIGHT))


def _given_parts(settings: Settings, like: Parameters) -> list[np.ndarray | None]:
    """The checked weights (with that of any noise), means and factors; `None` if not given."""
    weights, means, precisions = settings.initial
    covariance_type = settings.attribute_type
    sizes = like.means.shape
    parts: list[np.ndarray | None] = [None] * 3
    if weights is not None:
        typed = checks.check_parameter("weights_init", weights, sizes[:1])
        # With noise, they may leave it a share.
        total = float(np.clip(typed.sum(), 1e-300, 1)) if like.noise else 1.0
        checks.check_weights("weights_init", typed, sizes[0], total)
        if like.noise and settings.frozen and typed[settings.frozen.weights].sum() > 1 - 1e-9:
            raise ValueError(
                "The frozen weights add up to 1, which leaves none for the noise component. "
                "Make weights_init add up to less, or set noise=False."
            )
        parts[0] = all_weights = like.and_noise(typed, 1 - total or _SIGNAL_WEIGHT)
        if settings.frozen and (free := settings.frozen.free_weights(like)).any():
            left = max(1 - all_weights[~free].sum(), 0)
            all_weights[free] *= left / (all_weights[free].sum() or 1)
    if means is not None:
        parts[1] = checks.check_parameter("means_init", means, sizes)
    if precisions is not None:
        stack = checks.check_matrices("precisions_init", precisions, covariance_type, sizes)[0]
        parts[2] = factors = checks.factors_of_inverses(covariance_type, stack)
        if covariance_type.name != like.covariance_type.name:
            shares = like.weights if weights is None else typed
            full = Parameters.of(covariance_type, shares, like.means, factors)
            parts[2] = converted(full, like.covariance_type).factors
    return parts


def _clusters(settings: Settings, search: Search) -> Parameters:
    """Clusters for a start without means. They are ordered to match labels or frozen values."""
    if search.data.labels is not None:
        return search.run().parameters
    if not settings.frozen:
        return search.single().parameters
    found = search.run().parameters
    covariance_type = found.covariance_type
    weights, _, factors = _given_parts(settings, found)
    if factors is not None and np.ptp(wanted := covariance_type.log_determinant(factors)) > 0:
        sizes = covariance_type.log_determinant(found.factors)
    elif weights is not None:
        wanted = weights[: len(found.means)]
        sizes = found.weights
    else:
        return found
    return found.take(np.argsort(sizes)[np.argsort(np.argsort(wanted))])


def continued(old: Parameters, settings: Settings, noise: Noise | None) -> Parameters:
    """An earlier fit under the present settings: their density, frozen values and `noise` box."""
    if old.noise and noise:
        old = old._replace(noise=noise._replace(log_weight=old.noise.log_weight))
    elif old.noise or noise:
        old = old.with_noise(noise)
    old = old if settings.learns_degrees_of_freedom else old._replace(density=settings.density)
    old = widened(old)
    if not (frozen := settings.frozen):
        return old
    weights, means, factors = _given_parts(settings, old)
    if weights is not None:
        given = old.with_weights(weights)
        old = old.with_weights(frozen.hold_weights(np.exp(old.all_log_weights), given))
    if means is not None:
        old = old._replace(means=np.where(frozen.means[:, None], means, old.means))
    if factors is not None:
        old = old.with_factors(
            np.where(old.covariance_type.each(frozen.covariances), factors, old.factors)
        )
    return old


def restore_frozen(arrays: dict[str, np.ndarray], settings: Settings) -> None:
    """Take the round-off out of the frozen parameters among the fitted arrays."""
    covariance_type = settings.attribute_type
    initial = settings.initial
    sizes = arrays["means_"].shape
    if not (frozen := settings.frozen):
        return
    for name in "weights", "means":
        if (mask := getattr(frozen, name)).any():
            arrays[f"{name}_"][mask] = checks.check_parameter(name, getattr(initial, name))[mask]
    if frozen.covariances.any() and covariance_type is settings.covariance_type:
        precisions = checks.check_stack(
            "precisions_init", initial.precisions, covariance_type, sizes
        )
        covariances = np.linalg.inv(precisions) if covariance_type.dense else 1 / precisions
        for name, values in ("precisions_", precisions), ("covariances_", covariances):
            stack = covariance_type.stack(arrays[name], sizes[1])
            stack[frozen.covariances] = values[frozen.covariances]
            arrays[name] = covariance_type.unstack(stack).copy()


def contradicts_labels(previous: Parameters, data: Data) -> bool:
    """Whether the known classes would sit better in other components than their own."""
    if (examples := labelled_examples(data, _TESTED_LABELS)) is None:
        return False
    found = examples.top_two(previous)[0]
    labels = examples.weighted_block().labels
    assert labels is not None
    order = match(labels, found, examples.relative_weights(), len(previous.means))
    return bool((order[labels] != labels).any())


def is_stale(previous: Parameters, sample: LocalData) -> bool:
    """Whether the data has moved: a component has lost nearly all its rows, or most are far."""
    sums = sample.moments(previous)
    expected = previous.weights * sample.size
    found = sums.counts * (sample.size / sample.total)
    emptied = ((expected >= 10) & (found < expected / 100)).any()
    # Compare with the least of the peaks, over the columns that each row has.
    lowest = previous.log_peaks.argmin()
    at_peak = np.where(np.isnan(sample.rows), np.nan, previous.means[lowest])
    scores, peaks = (kernels.top_two(rows, previous)[2] for rows in (sample.rows, at_peak))
    d = sample.n_features
    far = previous.density.log_generator(np.array([0, 20.0 * (d + 2)]), d)
    remote = np.median(peaks - scores) > far[0] - far[1]
    return bool(not math.isfinite(sums.log_likelihood) or emptied or remote)
