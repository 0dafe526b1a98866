"""The manual's code runs, its links lead somewhere, and its signatures are the real ones."""

import importlib.metadata
import inspect
import math
import re
import sys
from pathlib import Path

import pytest
from sklearn.mixture import GaussianMixture

import rgmm
from rgmm import demo

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", read(page), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert {"model", "result"} & set(namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_api_page_has_every_name_with_its_defaults():
    text = " ".join(read(ROOT / "docs" / "api.md").split())
    for module in (rgmm, rgmm.optimizers, rgmm.plot, rgmm.datasets):
        assert [name for name in module.__all__ if name not in text] == []
    calls = re.findall(r"`rgmm\.([\w.]+)\(([^`]*)\)`", text)
    assert len(calls) > 10
    for name, arguments in calls:
        parameters = inspect.signature(eval(f"rgmm.{name}")).parameters
        for option, default in re.findall(r"(\w+)=(\(.*?\)|[^,]+)", arguments):
            assert parameters[option].default == eval(default, {"math": math}), (name, option)


@pytest.mark.parametrize("name", ["GMMProblem", "Mixture", "StudentMixture"])
def test_the_api_page_has_every_member_and_argument(name):
    words = set(re.findall(r"\w+", read(ROOT / "docs" / "api.md")))
    owner = getattr(rgmm, name)
    names = {member for member in vars(owner) if not member.startswith(("_", "set_"))}
    names |= set(inspect.signature(owner).parameters)
    assert names - words - set(inspect.signature(GaussianMixture).parameters) == set()


def test_the_demo_says_plainly_that_it_needs_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(SystemExit, match="pip install matplotlib"):
        demo.main([])


def test_the_version_is_that_of_the_package():
    assert rgmm.__version__ == importlib.metadata.version("rgmm")
