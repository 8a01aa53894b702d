"""The examples in the docstrings, the README and the manual, at JAX's default settings."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlat as jl
import jaxlat.sklearn

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jl, jl.bounds, jl.plot, jaxlat.sklearn, jl.testfunctions)
    for name in module.__all__
}
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.fixture(autouse=True)
def _defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield
    plt.close("all")


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name, tmp_path):
    names = {"jl": jl, "jax": jax, "jnp": jnp, "np": np, "folder": tmp_path}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_examples(page):
    """The blocks of a page run in order. A comment ``# True`` marks a line that must be so."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    code, claims = re.subn(r"(?m)^(\S.*?)  # True$", r"assert \1", code)
    assert claims
    exec(compile(code, page.name, "exec"), {})


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in PUBLIC if f"`{name.split('.')[-1]}" not in page] == []
