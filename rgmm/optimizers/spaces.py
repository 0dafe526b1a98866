"""Where L-BFGS keeps its vectors and its inverse Hessian: as tangent vectors, or as flat arrays."""

import abc
import math
from collections import deque

import numpy as np

from rgmm.optimizers import geometry
from rgmm.optimizers.base import Run
from rgmm.optimizers.lines import CoordinateLine, Line, TangentLine
from rgmm.optimizers.types import Coordinates, Point, TangentVector, Vector

_MIN_COSINE = 1e-12  # between a step and its gradient change, for the pair to be kept
_FIRST_CAPACITY = 16


class Space(abc.ABC):
    """One run's vectors, with its latest steps s, gradient changes y and curvatures ⟨s, y⟩."""

    def __init__(self, run: Run, memory: int, precondition: bool) -> None:
        self.run = run
        self.manifold = run.problem.manifold
        self.memory = memory
        self.preconditioned = precondition and not geometry.is_pymanopt_default(
            run.problem.preconditioner, "preconditioner"
        )
        self.has_scale = False  # whether the latest direction has a natural length
        self.forget()

    @property
    @abc.abstractmethod
    def has_memory(self) -> bool: ...

    @abc.abstractmethod
    def forget(self) -> None: ...

    @abc.abstractmethod
    def inner(self, point: Point, a: Vector, b: Vector) -> float: ...

    @abc.abstractmethod
    def line(self, point: Point, direction: Vector) -> Line: ...

    @abc.abstractmethod
    def learn(
        self, source: Point, target: Point, s: Vector, length: float, old: Vector, new: Vector
    ) -> None:
        """Take in the step `s`, of that `length`, and the gradients at its two ends."""

    @abc.abstractmethod
    def apply_memory(self, point: Point, vector: Vector) -> Vector:
        """The inverse Hessian times `vector`, once there is a pair."""

    def norm(self, point: Point, vector: Vector) -> float:
        return math.sqrt(abs(self.inner(point, vector, vector)))

    def accept(self, point: Point, gradient: Vector) -> Vector:
        """Bring a gradient that `line` gave into this space."""
        return gradient

    def gradient(self, point: Point) -> Vector:
        return self.accept(point, self.run.gradient(point))

    def precondition(self, point: Point, vector: Vector) -> Vector:
        """The initial inverse Hessian times `vector`, or `vector` itself if there is none."""
        return self.run.precondition(point, vector) if self.preconditioned else vector

    def direction(self, point: Point, gradient: Vector) -> Vector:
        if self.has_memory:
            self.has_scale = True
            return -self.apply_memory(point, gradient)
        preconditioned = self.precondition(point, gradient)
        self.has_scale = preconditioned is not gradient
        return -preconditioned


class _Tangents(Space):
    """The manifold's own vectors, transported at each step, and the two-loop recursion."""

    @property
    def has_memory(self) -> bool:
        return bool(self.pairs)

    def forget(self) -> None:
        self.pairs: deque[tuple[TangentVector, TangentVector, float]] = deque(maxlen=self.memory)

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        return geometry.inner(self.manifold, point, a, b)

    def line(self, point: Point, direction: Vector) -> Line:
        return TangentLine(self.manifold, point, direction, self.run.gradient)

    def learn(
        self, source: Point, target: Point, s: Vector, length: float, old: Vector, new: Vector
    ) -> None:
        def carry(vector: TangentVector) -> TangentVector:
            return geometry.transport(self.manifold, source, target, vector)

        # This transport may change a curvature, even its sign, so each pair is judged anew.
        pairs = self.pairs
        self.forget()
        for step, change, _ in pairs:
            self.keep(target, carry(step), carry(change))
        self.keep(target, carry(s), new - carry(old))

    def keep(self, point: Point, s: TangentVector, y: TangentVector) -> None:
        curvature = self.inner(point, s, y)
        if curvature > _MIN_COSINE * self.norm(point, s) * self.norm(point, y):
            self.pairs.append((s, y, curvature))

    def apply_memory(self, point: Point, vector: Vector) -> Vector:
        weights = []
        for s, y, curvature in reversed(self.pairs):
            weights.append(self.inner(point, s, vector) / curvature)
            vector = vector - weights[-1] * y
        _, y, curvature = self.pairs[-1]
        scale = _scale(curvature, self.inner(point, y, self.precondition(point, y)))
        vector = scale * self.precondition(point, vector)
        for (s, y, curvature), weight in zip(self.pairs, reversed(weights), strict=True):
            vector = vector + (weight - self.inner(point, y, vector) / curvature) * s
        return vector


class _Coordinates(Space):
    """Flat arrays, where the metric is a dot product and nothing is transported.

    The two loops are triangular solves with R, where R[i, j] = ⟨s_i, y_j⟩ unless pair i is newer
    than pair j. Keeping R⁻¹ turns them into six matrix products, however long the memory.
    """

    # One row for each pair, in a ring: views of `storage`.
    steps: np.ndarray
    changes: np.ndarray
    curvatures: np.ndarray
    inverse: np.ndarray
    storage: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

    def __init__(self, run: Run, memory: int, precondition: bool) -> None:
        super().__init__(run, memory, precondition)
        self.flat_preconditioner = precondition and _offers(run.problem, "precondition_coordinates")

    @property
    def has_memory(self) -> bool:
        return self.n_learned > 0

    def forget(self) -> None:
        self.n_learned = 0

    def inner(self, point: Point, a: Vector, b: Vector) -> float:
        return float(a.dot(b))

    def accept(self, point: Point, gradient: Vector) -> Vector:
        return self.manifold.to_coordinates(point, gradient)

    def line(self, point: Point, direction: Vector) -> Line:
        tangent_vector = self.manifold.from_coordinates(point, direction)
        return TangentLine(self.manifold, point, tangent_vector, self.run.gradient)

    def precondition(self, point: Point, vector: Vector) -> Vector:
        if self.flat_preconditioner:
            return self.run.precondition_coordinates(point, vector)
        if not self.preconditioned:
            return vector
        tangent_vector = self.manifold.from_coordinates(point, vector)
        result = self.run.precondition(point, tangent_vector)
        return vector if result is tangent_vector else self.manifold.to_coordinates(point, result)

    def learn(
        self, source: Point, target: Point, s: Vector, length: float, old: Vector, new: Vector
    ) -> None:
        y = new - old
        curvature = float(s.dot(y))
        if not curvature > _MIN_COSINE * length * math.sqrt(y.dot(y)):
            return
        if self.n_learned < self.memory:
            self.add_row(len(s))
        # The newest pair takes the oldest's row. What remains of R⁻¹ inverts what remains of R.
        row = self.n_learned % self.memory
        inverse = self.inverse
        self.steps[row] = s
        self.changes[row] = y
        self.curvatures[row] = curvature
        inverse[row] = inverse[:, row] = 0.0
        inverse[:, row] = inverse.dot(self.steps.dot(y)) / -curvature
        inverse[row, row] = 1 / curvature
        self.newest = y, curvature
        self.n_learned += 1

    def add_row(self, size: int) -> None:
        """Widen the views by one pair. Storage doubles, since `memory` may be far beyond use."""
        n = self.n_learned
        if n == 0 or n == len(self.storage[0]):
            rows = min(self.memory, max(2 * n, _FIRST_CAPACITY))
            steps, changes = np.empty((2, rows, size))
            curvatures = np.empty(rows)
            inverse = np.empty((rows, rows))
            if n:
                steps[:n] = self.steps
                changes[:n] = self.changes
                curvatures[:n] = self.curvatures
                inverse[:n, :n] = self.inverse
            self.storage = steps, changes, curvatures, inverse
        steps, changes, curvatures, inverse = self.storage
        self.steps = steps[: n + 1]
        self.changes = changes[: n + 1]
        self.curvatures = curvatures[: n + 1]
        self.inverse = inverse[: n + 1, : n + 1]

    def apply_memory(self, point: Point, vector: Vector) -> Vector:
        y, curvature = self.newest
        scale = _scale(curvature, float(y.dot(self.precondition(point, y))))
        weights = self.inverse.dot(self.steps.dot(vector))
        vector = scale * self.precondition(point, vector - weights.dot(self.changes))
        weights = (self.curvatures * weights - self.changes.dot(vector)).dot(self.inverse)
        vector += weights.dot(self.steps)
        return vector


class _OnlyCoordinates(_Coordinates):
    """Flat arrays for the gradient and the line search too."""

    def accept(self, point: Point, gradient: Vector) -> Vector:
        return gradient

    def gradient(self, point: Point) -> Coordinates:
        return self.run.gradient_coordinates(point)

    def line(self, point: Point, direction: Vector) -> Line:
        return CoordinateLine(self.manifold, point, direction, self.run.gradient_coordinates)


def choose_space(run: Run, memory: int, precondition: bool, use_coordinates: bool) -> Space:
    """The leanest space that the problem and its manifold allow."""
    problem = run.problem
    manifold = run.problem.manifold
    if not (use_coordinates and _offers(manifold, "to_coordinates")):
        return _Tangents(run, memory, precondition)
    if _offers(problem, "gradient_coordinates") and _offers(manifold, "curve_from_coordinates"):
        return _OnlyCoordinates(run, memory, precondition)
    return _Coordinates(run, memory, precondition)


def _offers(owner: object, hook: str) -> bool:
    return getattr(owner, hook, None) is not None


def _scale(curvature: float, weighted_square: float) -> float:
    """⟨s, y⟩ / ⟨y, H₀y⟩. A singular H₀ gives NaN, so the search fails and the memory is dropped."""
    return curvature / weighted_square if weighted_square else math.nan
