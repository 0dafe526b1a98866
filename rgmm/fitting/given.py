"""Starts that the user gave, in whole or in part, and starts left by an earlier fit."""

import math
from collections.abc import Iterator

import numpy as np

from rgmm.data import Data, LocalData
from rgmm.fitting.settings import Settings
from rgmm.model.components import Components
from rgmm.model.objective import hold_weights
from rgmm.model.parameters import (
    Parameters,
    check_parameter,
    check_stack,
    check_weights,
    factors_from_precisions,
)
from rgmm.search.finder import Finder
from rgmm.search.matching import match

_SIGNAL_SHARE = 0.05
_TESTED_LABELS = 4096


def given_parts(settings: Settings, d: int) -> list[np.ndarray | None]:
    """The checked weights, means and factors, each `None` if it is not given."""
    (weights, means, precisions), sizes = settings.given, (settings.n_components, d)
    parts: list[np.ndarray | None] = [None] * 3
    if weights is not None:
        parts[0] = check_weights("weights_init", weights, sizes[0])
        if settings.frozen and not (held := settings.frozen.weights).all():
            typed = check_parameter("weights_init", weights)
            typed[~held] *= max(1 - typed[held].sum(), 0) / (typed[~held].sum() or 1)
            parts[0] = typed
    if means is not None:
        parts[1] = check_parameter("means_init", means, sizes)
    if precisions is not None:
        parts[2] = factors_from_precisions("precisions_init", precisions, settings.family, sizes)
    return parts


def given_starts(settings: Settings, finder: Finder) -> Iterator[Components]:
    """The user's parameters, with any that are missing taken from a partition of the rows."""
    weights, means, factors = given_parts(settings, finder.data.n_features)
    frozen = settings.frozen if weights is None else None
    if weights is None or means is None or factors is None:
        filler = finder.around(means) if means is not None else _filler(settings, finder)
        weights = filler.weights if weights is None else weights
        means = filler.means if means is None else means
        factors = filler.factors if factors is None else factors
    yield Components.from_factors(settings.family, weights, means, factors)
    if not frozen:
        return
    if (known := frozen.means | (frozen.covariances & (not settings.family.shares_volume))).any():
        # Beside a known background, a signal is found only if it starts with the smaller share.
        weights = np.where(known, 1 / known.sum(), _SIGNAL_SHARE / max((~known).sum(), 1))
        yield Components.from_factors(settings.family, weights, means, factors)


def _filler(settings: Settings, finder: Finder) -> Components:
    """Clusters for a start without means. Labels and frozen values must meet the right ones."""
    if finder.data.labels is not None:
        return finder.search().components
    if not settings.frozen:
        return finder.single().components
    found, family = finder.search().components, settings.family
    weights, _, factors = given_parts(settings, finder.data.n_features)
    if factors is not None and np.ptp(wanted := family.form.log_determinant(factors)) > 0:
        sizes = family.form.log_determinant(found.factors)
    elif weights is not None:
        wanted, sizes = weights, found.weights
    else:
        return found
    order = np.argsort(sizes)[np.argsort(np.argsort(wanted))]
    factors = found.factors if family.shares_volume else found.factors[order]
    return Components.from_factors(family, found.weights[order], found.means[order], factors)


def with_frozen_parts(components: Components, settings: Settings) -> Components:
    """An earlier fit's components, with the frozen parameters set to their given values."""
    if not (frozen := settings.frozen):
        return components
    weights, means, factors = given_parts(settings, components.means.shape[1])
    family, own_means, own_factors = components.family, components.means, components.factors
    own_weights = components.weights
    if weights is not None:
        own_weights = hold_weights(own_weights, weights, frozen.weights)
    if means is not None:
        own_means = np.where(frozen.means[:, None], means, own_means)
    if factors is not None:
        own_factors = np.where(family.form.each(frozen.covariances), factors, own_factors)
    return Components.from_factors(family, own_weights, own_means, own_factors)


def exact_attributes(parameters: Parameters, settings: Settings) -> dict[str, np.ndarray]:
    """The fitted arrays, with the round-off taken out of the frozen parameters."""
    attributes, family = parameters.attributes(), settings.family
    sizes = parameters.components.means.shape
    if not (frozen := settings.frozen):
        return attributes
    for name, mask, given in zip(("weights", "means"), frozen, settings.given, strict=False):
        if mask.any():
            attributes[f"{name}_"][mask] = check_parameter(f"{name}_init", given)[mask]
    if frozen.covariances.any():
        precisions = check_stack("precisions_init", settings.given.precisions, family, sizes)
        exact = {"precisions_": precisions, "covariances_": family.form.inverse(precisions)}
        for name, values in exact.items():
            stack = family.stack(attributes[name], sizes[1])
            stack[frozen.covariances] = values[frozen.covariances]
            attributes[name] = family.unstack(stack).copy()
    return attributes


def contradicts_labels(previous: Components, data: Data) -> bool:
    """Whether the known classes would sit better in other components than their own."""
    if data.labels is None:
        return False
    known = np.flatnonzero((data.labels >= 0) & (data.relative_weights() > 0))
    if not len(known):
        return False
    known = known[:: len(known) // _TESTED_LABELS + 1]
    found = data.context.kernel.score(data.gather(known), previous.gaussians(), "best").best
    labels = data.labels[known]
    order = match(labels, found, data.relative_weights()[known], len(previous.means))
    return bool((order[labels] != labels).any())


def is_stale(previous: Components, sample: LocalData) -> bool:
    """Whether a real component has lost nearly all its rows, or most rows are far from all."""
    gaussians = previous.gaussians()
    log_likelihood, counts = sample.moments(gaussians)[:2]
    expected, found = previous.weights * sample.size, counts * (sample.size / sample.total)
    emptied = ((expected >= 10) & (found < expected / 100)).any()
    scores = sample.context.kernel.score(sample.rows, gaussians, "log_density").log_density
    # A row's own peak depends on which columns it has.
    peaks = gaussians.offsets.min()
    if sample.context.columns.missing:
        centred = np.where(
            np.isnan(sample.rows), np.nan, previous.means[gaussians.offsets.argmin()]
        )
        peaks = sample.context.kernel.score(centred, gaussians, "log_density").log_density
    remote = np.median(scores - peaks) < -10 * (sample.n_features + 2)
    return bool(not math.isfinite(log_likelihood) or emptied or remote)
