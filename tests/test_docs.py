"""The manual's examples run, and it covers the public interface."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import objpen_jax as op

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(op.__path__, "objpen_jax.")
]


def examples(page):
    return re.findall(r"(?s)```python\n(.*?)```", page.read_text())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_examples_in_the_manual(page):
    code = "\n".join(examples(page))
    assert "assert " in code
    with jax.enable_x64("jax_enable_x64" in code), jax.numpy_rank_promotion("allow"):
        exec(code, {})


@pytest.mark.parametrize(
    "module",
    [module for module in MODULES if ">>>" in inspect.getsource(module)],
    ids=lambda module: module.__name__,
)
@pytest.mark.slow
def test_examples_in_docstrings(module):
    with jax.enable_x64(False):
        outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/api.md").read_text()
    for prefix, module in [
        ("op", op),
        ("op.paper", op.paper),
        ("op.penalties", op.penalties),
        ("op.plot", op.plot),
    ]:
        for name in module.__all__:
            assert re.search(rf"`{prefix}\.{name}\b", reference), name
            assert getattr(module, name).__doc__, name
    for keyword in inspect.signature(op.minimize).parameters:
        assert f"{keyword}:" in op.minimize.__doc__ and re.search(rf"\b{keyword}\b", reference)
    for status in op.Status:
        assert f"`{status.name}`" in (ROOT / "docs/statuses.md").read_text()


def anchors(page):
    """As GitHub makes them from the headings outside code."""
    text = re.sub(r"(?s)```.*?```", "", page.read_text())
    titles = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    links = [
        (page, target, anchor)
        for page in PAGES
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text())
    ]
    assert any(anchor for *_, anchor in links)
    for page, target, anchor in links:
        linked = page.parent / target if target else page
        assert linked.exists(), (page.name, target)
        assert not anchor or anchor in anchors(linked), (page.name, target, anchor)
