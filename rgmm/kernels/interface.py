"""The passes over the rows. Each hands its arrays to the kernel in use."""

import numpy as np

from rgmm.kernels import numpy_kernel
from rgmm.kernels.dispatch import active_kernel, extension
from rgmm.kernels.inputs import Block, Parameters, Sums, check_shapes


def moments(
    block: Block, parameters: Parameters, *, single: bool = False, active: np.ndarray | None = None
) -> Sums:
    """The sums of an E-step. Complex parameters give complex sums, for a complex step.

    Args:
        single: Permits float32 arithmetic, which the kernel uses only where it is accurate.
        active: Of shape (ceil(n / TILE), K), read and written. A tile of rows skips the components
            whose entry is 0, unless all are or a label there names it. The other entries become
            the tile's Σ w r, in units of the mean weight.
    """
    kernel = active_kernel()
    if kernel == "numpy" or _is_complex(parameters):
        check_shapes(block, parameters, active)
        with np.errstate(all="ignore"):
            return numpy_kernel.moments(block, parameters, active)
    counts = np.empty(len(parameters.means))
    scaled_counts = np.empty(len(parameters.means))
    first = np.empty(parameters.means.shape)
    second = np.empty(parameters.whiteners.shape)
    sums = counts, scaled_counts, first, second
    try:
        log_likelihood, noise_count = extension.moments(
            kernel, *block, _flatten(parameters), bool(single), active, *sums
        )
    except ValueError:
        check_shapes(block, parameters, active)  # says which array is wrong
        raise
    return Sums(log_likelihood, *sums, noise_count)


def score(rows: np.ndarray, parameters: Parameters, wanted: str) -> np.ndarray:
    """One result for each row. `wanted` is one of these:

    - "log_density", (n,).
    - "predict", (n,): the most probable component, or −1 for noise.
    - "responsibilities" or "log_joint", (n, K), with a further last column if there is noise.
    - "impute", (n, d): the rows, with each NaN replaced by its conditional mean.
    """
    check_shapes(Block(rows), parameters)
    n = len(rows)
    n_terms = len(parameters.means) + (parameters.noise is not None)
    shapes = {
        "log_density": (n,),
        "predict": (n,),
        "responsibilities": (n, n_terms),
        "log_joint": (n, n_terms),
        "impute": rows.shape,
    }
    if wanted not in shapes:
        raise ValueError(f"wanted must be one of {tuple(shapes)}; got {wanted!r}.")
    out = np.empty(shapes[wanted], np.intp if wanted == "predict" else float)
    if (kernel := active_kernel()) == "numpy":
        with np.errstate(all="ignore"):
            numpy_kernel.score(rows, parameters, wanted, out)
    else:
        extension.score(kernel, rows, _flatten(parameters), wanted, out)
    return out


def top_two(rows: np.ndarray, parameters: Parameters) -> tuple[np.ndarray, ...]:
    """Each row's best and second-best component, and then their log joint densities, each (n,).

    Noise does not compete. Where there is no second, it is component 0 with −inf.
    """
    check_shapes(Block(rows), parameters)
    ranks = np.empty((2, len(rows)), np.intp)
    logs = np.empty((2, len(rows)))
    if (kernel := active_kernel()) == "numpy":
        with np.errstate(all="ignore"):
            numpy_kernel.top_two(rows, parameters, ranks, logs)
    else:
        extension.top_two(kernel, rows, _flatten(parameters), ranks, logs)
    return ranks[0], ranks[1], logs[0], logs[1]


def em(block: Block, parameters: Parameters, *arrays_and_options: object) -> tuple[int, bool]:
    """Many steps of EM, which only the compiled kernel has. See `rgmm.model.compiled_em`."""
    return extension.em(active_kernel(), block, _flatten(parameters), *arrays_and_options)


def kmeans(
    points: np.ndarray, weights: np.ndarray, draws: np.ndarray, spread: bool, n_steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The compiled form of `rgmm.search.kmeans.run`."""
    n, d = points.shape
    results = np.empty((len(draws), d)), np.empty(n), np.empty(n, np.intp)
    arrays = (np.ascontiguousarray(each, float) for each in (points, weights, draws))
    extension.kmeans(active_kernel(), *arrays, spread, n_steps, *results)
    return results


def _is_complex(parameters: Parameters) -> bool:
    return (
        parameters.log_weights.dtype.kind == "c"
        or parameters.means.dtype.kind == "c"
        or parameters.whiteners.dtype.kind == "c"
        or (parameters.noise is not None and np.iscomplexobj(parameters.noise.log_weight))
    )


def _flatten(parameters: Parameters) -> tuple:
    """The parameters as the extension takes them: numbers and contiguous float64 arrays."""
    noise = parameters.noise
    return (
        np.ascontiguousarray(parameters.log_weights, float),
        np.ascontiguousarray(parameters.means, float),
        np.ascontiguousarray(parameters.whiteners, float),
        float(parameters.density.degrees_of_freedom),
        0.0 if noise is None else float(noise.log_weight),
        None if noise is None else np.ascontiguousarray(noise.low, float),
        None if noise is None else np.ascontiguousarray(noise.high, float),
        len(parameters.density.flat),
    )
