"""Every Python block of the README, the manual and the docstrings runs."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import asm_jax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """Less the one for two processes, which `test_sharding.py` runs."""
    return re.findall(
        r"(?<!processes -->)\n```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning:flax")
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x)], ids=lambda page: page.name)
def test_pages(page, defaults):
    names = {"__name__": __name__}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert any(isinstance(value, jax.Array) or hasattr(value, "status") for value in names.values())


PUBLIC = [
    getattr(module, x)
    for module in (asm_jax, asm_jax.nn, asm_jax.optim, asm_jax.sets)
    for x in module.__all__
]


@pytest.mark.parametrize(
    "item", [x for x in PUBLIC if ">>>" in x.__doc__], ids=lambda x: x.__name__
)
def test_docstrings(item, defaults):
    names = {"asm_jax": asm_jax, "jax": jax, "jnp": jnp, "optax": optax}
    test = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0)
    with jnp.printoptions(precision=3, suppress=True):
        failed, attempted = doctest.DocTestRunner().run(test)
    assert failed == 0 < attempted


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text("utf-8")))
    assert set(asm_jax.__all__) <= listed
