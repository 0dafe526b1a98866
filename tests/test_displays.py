"""What a mixture, a result, a selection and a problem show of themselves."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import rgmm
from rgmm.selection import Selection
from rgmm.support import html
from tests.helpers import draw

X, MIXTURE = draw(200)
NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
HOSTILE = ["<b>", "$a$ and $b$", r"\(x\) &amp; '\"", "</table><script>"]


def cells(shown):
    """The text of each row. Parsing also proves that the markup is well formed."""
    rows = ElementTree.fromstring(shown._repr_html_()).iter("tr")
    return [["".join(cell.itertext()) for cell in row] for row in rows]


def diagonal(n_components, d, names=None):
    weights, ones = np.arange(1.0, n_components + 1), np.ones((n_components, d))
    options = {"covariance_type": "diag", "feature_names": names}
    return rgmm.Mixture(weights / weights.sum(), ones, ones, **options)


@pytest.mark.parametrize(
    ("kind", "covariances"),
    [
        ("full", [[[4, 1], [1, 4]]] * 2),
        ("tied", [[4, 1], [1, 4]]),
        ("diag", [[4, 4]] * 2),
        ("spherical", [4, 4]),
    ],
)
def test_a_mixture_is_a_table_of_components(kind, covariances):
    options = {"covariance_type": kind, "feature_names": ["a", "b"]}
    mixture = rgmm.Mixture([0.25, 0.75], [[0, 1], [-2, 30]], covariances, **options)
    assert kind in mixture._repr_html_()
    assert cells(mixture) == [
        ["component", "weight", "a", "b"],
        ["0", "0.250", "0.00 ± 2.00", "1.00 ± 2.00"],
        ["1", "0.750", "-2.00 ± 2.00", "30.00 ± 2.00"],
    ]


@pytest.mark.parametrize(
    ("mean", "deviation", "text"),
    [
        (-1e-17, 1, "0.00 ± 1.00"),
        (0.5, 0.99999, "0.50 ± 1.00"),
        (1234.5, 1500, "1,230 ± 1,500"),
        (1_700_000_050, 3, "1,700,000,050.00 ± 3.00"),
        (1.234e-12, 1e-13, "1.234e-12 ± 1e-13"),
        (5.00000012, 1e-8, "5.00000012 ± 1e-08"),
        (-1e150, 1e-150, "-1e+150 ± 1e-150"),
        (1, 1e150, "0 ± 1e+150"),
    ],
)
def test_a_mean_has_the_digits_that_its_deviation_resolves(mean, deviation, text):
    assert cells(rgmm.Mixture([1], [[mean]], [[[deviation**2]]]))[1][2] == text


def test_a_large_mixture_is_cut_to_its_heaviest_components():
    mixture = diagonal(100, 20_000, [f"{'long ' * 100}{i}" for i in range(20_000)])
    header, *rows, rest = cells(mixture)
    assert len(repr(mixture)) < 400
    assert len(mixture._repr_html_()) < 20_000
    assert header[-1] == "19,994 more"
    assert len(set(header)) == len(header) == len(rest)
    assert [row[0] for row in rows] == [str(j) for j in range(88, 100)]
    assert rest[0] == "88 others"
    assert sum(float(row[1]) for row in [*rows, rest]) == pytest.approx(1, abs=2e-3)


def test_a_single_component_or_column_is_not_cut():
    assert "…" not in diagonal(13, 7)._repr_html_()


def test_names_are_shown_as_they_are():
    assert cells(diagonal(2, 4, HOSTILE))[0][2:] == HOSTILE


@pytest.mark.parametrize("text", HOSTILE)
def test_no_part_of_a_table_is_markup_or_mathematics(text):
    root = ElementTree.fromstring(html.table(text, [text], [[text]]))
    assert "".join(root.itertext()) == 3 * text
    assert {element.tag for element in root.iter()} <= {"div", "table", "tr", "th", "td", "span"}
    assert not any(re.search(r"\$.*\$|\\\(", piece) for piece in root.itertext())


@pytest.mark.parametrize("solver", [rgmm.LBFGS(), rgmm.EM(), rgmm.SGD(max_epochs=1)])
def test_a_result_gives_its_cost_counts_and_reason(solver):
    problem = rgmm.GMMProblem(X, 3)
    result = solver.run(problem, initial_point=problem.to_point(MIXTURE))
    facts = dict(cells(result))
    assert float(facts["cost"]) == pytest.approx(result.cost)
    assert int(facts["iterations"]) == result.iterations
    assert int(facts["cost evaluations"]) == result.cost_evaluations
    assert result.stopping_criterion in result._repr_html_()
    assert result.stopping_criterion in repr(result)
    result.stopping_criterion = "<b> " * 500
    assert len(repr(result)) < 400
    assert "<b>" not in result._repr_html_()


@pytest.mark.parametrize("criterion", ["bic", "held-out"])
def test_a_selection_marks_its_choice(criterion):
    options = {"covariance_type": ["diag", "full"], "random_state": 0, "search_effort": 0}
    selection = rgmm.select_n_components(X, [1, 3], criterion=criterion, **options)
    header, *rows = cells(selection)
    (chosen,) = [dict(zip(header, row, strict=True)) for row in rows if "chosen" in row[-1]]
    assert len(rows) == 4
    assert chosen["n_components"] == str(selection.model.n_components)
    assert chosen["covariance_type"] == selection.model.covariance_type


def test_a_long_selection_is_cut_around_its_choice():
    sizes = np.arange(1, 501)
    table = {"n_components": sizes, "bic": np.abs(sizes - 300.0)}
    selection = Selection(rgmm.GaussianMixture(300), table, "bic")
    rows = cells(selection)
    assert len(repr(selection)) < 400
    assert len(rows) < 50
    assert [row[0] for row in rows if "chosen" in row[-1]] == ["300"]


def test_a_problem_shows_its_sizes_without_reading_the_rows():
    rows = np.random.default_rng(0).normal(size=(120, 900))
    problem = rgmm.GMMProblem(rows, 50, covariance_type="diag")
    assert {"50", "900", "120", "diag"} <= {value for _, value in cells(problem)}
    assert len(repr(problem)) < 400
    assert problem.data_passes == 0


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_hold_no_warning_or_path(notebook):
    for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
        for output in cell.get("outputs", []):
            text = "".join(output.get("text") or output.get("data", {}).get("text/plain", ""))
            assert output["output_type"] != "error"
            assert output.get("name") != "stderr", text
            assert not re.search(r"(?<!\w)/\w+/\w", text), text
