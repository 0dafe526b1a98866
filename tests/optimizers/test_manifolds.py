"""Every optimizer on every manifold that pymanopt exports, against a planted minimum of 0."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient

from rgmm.optimizers import LBFGS, SGD, FiniteSum, LineSearchStatus, WolfeLineSearcher

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")

BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 3)))[0]


def same(x):
    return [x]


def each(*factors):
    return factors


def logarithm(x):
    """The metric weights an entry by 1/x², so a plain distance would be badly conditioned."""
    return [anp.log(x)]


def gram(Y):
    """For quotients, whose costs must not depend on the representative."""
    return [Y @ anp.conj(Y.T)]


# Each manifold, with a map from its unpacked point to arrays that identify the point.
EXAMPLES = {
    "ComplexCircle": [(m.ComplexCircle(4), same)],
    "ComplexEuclidean": [(m.ComplexEuclidean(3, 2), same)],
    "ComplexGrassmann": [(m.ComplexGrassmann(4, 2), gram)],
    "Elliptope": [(m.Elliptope(5, 2), gram)],
    "Euclidean": [(m.Euclidean(3, 2), same)],
    "FixedRankEmbedded": [(m.FixedRankEmbedded(5, 4, 2), lambda u, s, vt: [u * s @ vt])],
    "Grassmann": [(m.Grassmann(4, 2), gram)],
    "HermitianPositiveDefinite": [(m.HermitianPositiveDefinite(3, k=k), same) for k in (1, 2)],
    "Oblique": [(m.Oblique(3, 2), same)],
    "PSDFixedRank": [(m.PSDFixedRank(4, 2), gram)],
    "PSDFixedRankComplex": [(m.PSDFixedRankComplex(4, 2), gram)],
    "PoincareBall": [(m.PoincareBall(3, k=k), same) for k in (1, 2)],
    "Positive": [(m.Positive(3, 2), logarithm)],
    "Product": [
        (m.Product([m.Sphere(3), m.Euclidean(2)]), each),
        (m.Product([m.UnitaryGroup(2), m.Sphere(3), m.UnitaryGroup(2, k=2)]), each),
    ],
    "SkewSymmetric": [(m.SkewSymmetric(3), same)],
    "SpecialHermitianPositiveDefinite": [
        (m.SpecialHermitianPositiveDefinite(3, k=k), same) for k in (1, 2)
    ],
    "SpecialOrthogonalGroup": [(m.SpecialOrthogonalGroup(3, k=k), same) for k in (1, 2)],
    "Sphere": [(m.Sphere(4), same)],
    "SphereSubspaceComplementIntersection": [
        (m.SphereSubspaceComplementIntersection(BASIS[:, :2]), same)
    ],
    "SphereSubspaceIntersection": [(m.SphereSubspaceIntersection(BASIS), same)],
    "Stiefel": [(m.Stiefel(4, 2, k=k), same) for k in (1, 2)],
    "Symmetric": [(m.Symmetric(3), same)],
    "SymmetricPositiveDefinite": [(m.SymmetricPositiveDefinite(3, k=k), same) for k in (1, 2)],
    "UnitaryGroup": [
        (m.UnitaryGroup(1), same),
        (m.UnitaryGroup(3), same),
        (m.UnitaryGroup(3, k=2), same),
        (m.UnitaryGroup(3, retraction="polar"), same),
    ],
}
CASES = [
    pytest.param(*example, id=f"{name}-{i}")
    for name, examples in EXAMPLES.items()
    for i, example in enumerate(examples)
]
UNITARY = [case for case in CASES if "Unitary" in str(case.values[0])]


@pytest.fixture(autouse=True)
def seeded():
    """pymanopt draws from NumPy's global state."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    yield
    np.random.set_state(state)  # noqa: NPY002


def unpack(manifold, point):
    return [point] if manifold.point_layout == 1 else list(point)


def planted(manifold, embed):
    """The squared distance to a target's arrays, a start, and the target."""
    target = manifold.random_point()
    if isinstance(manifold, m.PoincareBall):
        target = target / 2  # near the rim the metric blows up, and gradient steps crawl
    away = manifold.random_tangent_vector(target)
    start = manifold.retraction(target, (0.5 / manifold.norm(target, away).real) * away)
    goals = embed(*unpack(manifold, target))

    def cost(*point):
        gaps = [array - goal for array, goal in zip(embed(*point), goals, strict=True)]
        return sum(anp.sum(anp.real(gap * anp.conj(gap))) for gap in gaps)

    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    assert problem.cost(start) > 1e-5
    return problem, start, target


def with_riemannian_gradient(problem, target):
    """For unitary groups and their products with spheres, from the formulas."""
    manifold = problem.manifold
    declared = pymanopt.function.numpy(manifold)

    def part(x, goal):
        if x.ndim == 1:
            return 2 * ((x @ goal) * x - goal)
        overlap = goal.conj().swapaxes(-1, -2) @ x
        return overlap - overlap.conj().swapaxes(-1, -2)

    def whole(point):
        return point[0] if manifold.point_layout == 1 else point

    return pymanopt.Problem(
        manifold,
        declared(lambda *point: problem.cost(whole(point))),
        riemannian_gradient=declared(
            lambda *point: whole(list(map(part, point, unpack(manifold, target))))
        ),
    )


def finite_sum(problem, *, riemannian=False):
    """Terms that weight the cost unequally, with a mean weight of 1."""
    weights = np.linspace(0.5, 1.5, 8)
    gradient = problem.riemannian_gradient if riemannian else problem.euclidean_gradient

    def terms(point, indices):
        weight, parts = weights[indices].mean(), gradient(point)
        scaled = weight * parts if isinstance(parts, np.ndarray) else [weight * p for p in parts]
        return weight * problem.cost(point), scaled

    return FiniteSum(problem.manifold, len(weights), terms, riemannian=riemannian)


def test_no_manifold_is_left_out():
    assert sorted(EXAMPLES) == sorted(m.__all__)
    for name, examples in EXAMPLES.items():
        assert {type(manifold).__name__ for manifold, _ in examples} == {name}


@pytest.mark.parametrize("optimizer", [LBFGS(), LBFGS.paper()], ids=["default", "paper"])
@pytest.mark.parametrize(("manifold", "embed"), CASES)
def test_lbfgs(manifold, embed, optimizer):
    problem, start, _ = planted(manifold, embed)
    result = optimizer.run(problem, initial_point=start)
    assert result.converged
    assert result.cost < 1e-9


@pytest.mark.parametrize(("manifold", "embed"), CASES)
def test_sgd(manifold, embed):
    problem, start, _ = planted(manifold, embed)
    optimizer = SGD(max_epochs=50, batch_size=2, random_state=0)
    result = optimizer.run(finite_sum(problem), initial_point=start)
    assert result.cost < 1e-2 * problem.cost(start)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("manifold", "embed"), CASES)
def test_line_search(manifold, embed, exact):
    problem, point, _ = planted(manifold, embed)
    descent = FiniteSum(manifold, 1, lambda x, _: (0.0, problem.euclidean_gradient(x)))
    searcher = WolfeLineSearcher(gradient=problem.riemannian_gradient if exact else None, c2=0.1)
    goal = 1e-3 * problem.cost(point)
    for _ in range(100):
        direction = -descent.riemannian_gradient(point)
        found = searcher.find_step(problem.cost, manifold, point, direction, first_trial=0.1)
        assert found.status is LineSearchStatus.WOLFE
        for step, slope in [(0.0, found.trials[0].slope), (found.step, found.slope)]:
            ahead, behind = (
                problem.cost(manifold.retraction(point, (step + h) * direction))
                for h in (1e-5, -1e-5)
            )
            assert abs(slope - (ahead - behind) / 2e-5) < -1e-3 * found.trials[0].slope
        point = found.point
        if found.cost < goal:
            break
    assert found.cost < goal


@pytest.mark.parametrize(("manifold", "embed"), UNITARY)
def test_unitary_groups_with_a_riemannian_gradient(manifold, embed):
    problem, _, target = planted(manifold, embed)
    declared, start = with_riemannian_gradient(problem, target), manifold.random_point()
    for each_problem in (problem, declared):
        assert LBFGS().run(each_problem, initial_point=start).cost < 1e-10
    sgd = SGD(max_epochs=30, batch_size=2, step_size=0.2, random_state=0)
    assert sgd.run(finite_sum(declared, riemannian=True), initial_point=start).cost < 1e-10


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(("manifold", "embed"), CASES)
def test_inside_conjugate_gradients(manifold, embed, exact):
    if isinstance(manifold, m.PoincareBall):
        pytest.skip("ConjugateGradient needs a transport")
    problem, start, target = planted(manifold, embed)
    if "Unitary" in str(manifold):  # ConjugateGradient would convert a Euclidean gradient wrongly
        declared = with_riemannian_gradient(problem, target)
        # On a product it also needs a typed gradient, where `Problem` gives a plain list.
        problem = finite_sum(declared, riemannian=True)
    searcher = WolfeLineSearcher(gradient=problem.riemannian_gradient if exact else None)
    # On unitary groups successive gradients are parallel here. The default rule's direction then
    # cancels, no step along it gains anything, and ConjugateGradient stops instead of restarting.
    rule = "PolakRibiere" if "Unitary" in str(manifold) else "HestenesStiefel"
    optimizer = ConjugateGradient(rule, line_searcher=searcher, verbosity=0, min_gradient_norm=1e-5)
    assert optimizer.run(problem, initial_point=start).cost < 1e-7


def test_a_search_recovers_from_one_that_gained_next_to_nothing():
    searcher, line, x = WolfeLineSearcher(), m.Euclidean(1), np.ones(1)
    searcher.search(lambda x: 1e-30 * (x @ x), line, x, -x, 1e-30, -2e-30)
    _, point = searcher.search(lambda x: x @ x, line, x, -x, 1.0, -2.0)
    assert point @ point < 0.2


@pytest.mark.parametrize("product", [False, True])
def test_sgd_follows_geodesics_on_the_circle(product):
    circle, pack = m.ComplexCircle(1), (lambda z: [z]) if product else (lambda z: z)

    def terms(point, indices):
        z = point[0] if product else point
        return -np.angle(z[0]), pack(-1j * z)

    problem = FiniteSum(m.Product([circle]) if product else circle, 1, terms, riemannian=True)
    optimizer = SGD(max_epochs=1, step_size=0.7, retraction="exp")
    result = optimizer.run(problem, initial_point=pack(np.ones(1, complex)))
    assert_allclose(np.ravel(result.point), np.exp(0.7j))
