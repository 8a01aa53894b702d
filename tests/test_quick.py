"""The quick tier stays complete when public names are added and tests are renamed."""

import doctest
import inspect
import re

import pytest

from tests.quick import QUICK, is_quick
from tests.test_docs import PUBLIC, ROOT


def test_a_quick_example_calls_every_public_function():
    functions = {name: value for name, value in PUBLIC.items() if not inspect.isclass(value)}
    assert functions
    for name, function in functions.items():
        assert is_quick(f"tests/test_docs.py::test_docstring_example[{name}]")
        examples = doctest.DocTestParser().get_examples(function.__doc__)
        call = name.replace("jaxlat.", "jl.") + "("
        assert any(call in example.source for example in examples), f"no example calls {name}"


@pytest.mark.parametrize("entry", QUICK)
def test_every_entry_names_a_test(entry):
    path, _, function = entry.partition("::")
    assert re.search(rf"(?m)^def {function or 'test_.*'}\(", (ROOT / path).read_text())
