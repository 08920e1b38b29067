"""The public interface is documented, and the folders keep their order."""

import doctest
import inspect
import re
from collections import Counter

import pytest
import reference
from helpers import ROOT, mostly_slow
from importlinter.cli import lint_imports

import mchp_pypsa as mchp

CALLS = {name: each for name, each in reference.public().items() if inspect.isfunction(each)}


def test_imports_point_one_way(monkeypatch):
    monkeypatch.setattr("logging.config.dictConfig", lambda _: None)  # It would mute later tests.
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_folder_holds_more_than_twenty_files():
    for top in ("mchp_pypsa", "tests", "docs", "benchmarks"):
        pages = [*(ROOT / top).rglob("*.py"), *(ROOT / top).rglob("*.md")]
        sizes = Counter(page.parent for page in pages)
        assert max(sizes.values()) <= 20, sizes.most_common(1)


def test_the_reference_is_in_step_with_the_code():
    assert reference.PAGE.read_text("utf-8") == reference.page(), (
        "run python docs/tools/reference.py"
    )


@pytest.mark.parametrize("name", mostly_slow(CALLS, 6))
def test_a_call_documents_everything_and_its_example_runs(name, own_plugins):
    parts = reference.sections(CALLS[name])
    assert list(parts) == ["", "Parameters", "Returns", "Raises", "Examples"]
    described = [re.match(r"\W*(\w+)", each)[1] for each in reference.entries(parts["Parameters"])]
    assert described == list(inspect.signature(CALLS[name]).parameters)
    example = doctest.DocTestParser().get_doctest(parts["Examples"], {"mchp": mchp}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > outcome.failed == 0
