"""A default fit without the estimator's attributes and warnings, for use in loops."""

import math
from typing import Any

import numpy as np

from rgmm.core.parameters import Noise
from rgmm.data import Columns, TableLike, as_table, column_names
from rgmm.estimator import StudentMixture
from rgmm.fitting.fit import Fit, Fitter, numerics
from rgmm.fitting.progress import Progress
from rgmm.fitting.settings import Settings
from rgmm.model.training import training_data


def checked_settings(n_components: object, names: Any, options: dict[str, Any]) -> Settings:
    """From an estimator's options. The components are Gaussian unless those give ν."""
    estimator = StudentMixture(degrees_of_freedom=math.inf)
    if unknown := options.keys() - estimator.get_params().keys():
        raise ValueError(
            f"There is no option {min(unknown)!r}. Pass only the estimator's arguments."
        )
    return Settings.checked(
        estimator.set_params(n_components=n_components, **options), names, labelled=False
    )


def fit_table(
    settings: Settings, X: TableLike, weights: np.ndarray | None = None, noise: Noise | None = None
) -> Fit:
    data = training_data(
        as_table(X, missing=settings.missing),
        Columns(column_names(X), settings.missing),
        settings.covariance_type,
        settings.n_components,
        settings.n_jobs,
        weights,
        any_length=settings.choose_k,
    )
    with numerics(), Progress(settings) as progress:
        return Fitter(settings, data, progress, noise=noise).run()
