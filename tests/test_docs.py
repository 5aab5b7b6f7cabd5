"""Every example in the README, the docs and the docstrings prints what it shows, and every link leads somewhere."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import hetsim
from scripts.lib.manual import examples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "hetsim").rglob("*.py"))
    if re.search(r"^ *>>> ", path.read_text("utf-8"), re.MULTILINE)
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_print_what_they_show(page, here):
    for code, shown, printed in examples.run(page):
        assert examples.matches(shown, printed), f"{code}prints:\n{printed}See scripts/lib/manual/examples.py."
    pyplot.close("all")


def test_the_tutorial_fits_the_page():
    """The site's column holds 88 characters of code."""
    tutorial = ROOT / "docs" / "tutorial.md"
    assert max(len(line) for block in blocks(tutorial, "(?:python|text)") for line in block.splitlines()) <= 88


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")], ids=lambda text: len(text))
def test_study_examples_run(text, here):
    (here / "study.toml").write_text(text)
    assert not hetsim.run("study.toml").failures


@pytest.mark.parametrize("module", [*MODULES_WITH_EXAMPLES, examples.__name__])
def test_docstring_examples_run(module, here):
    outcome = doctest.testmod(import_module(module), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    pyplot.close("all")
    assert outcome.failed == 0 < outcome.attempted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
