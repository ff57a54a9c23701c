"""Runs each call in the tables of docs/papers.md, on the objects that the page's own code builds."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nlmixed as nm

PAGE = (Path(__file__).parents[1] / "docs" / "papers.md").read_text(encoding="utf-8")
CALLS = re.findall(r"^\| .* \| `(.*)` \|$", PAGE, re.MULTILINE)


@pytest.fixture(scope="module")
def names():
    found = {}
    with warnings.catch_warnings(action="ignore", category=nm.ConvergenceWarning):  # of the short chain
        for block in re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL):
            exec(block, found)
    return found


def test_every_row_has_a_call():
    rows = re.findall(r"^\| (?!.* \| call \|$).*$", PAGE, re.MULTILINE)
    assert len(CALLS) == len(rows) > 0


@pytest.mark.parametrize("call", CALLS)
def test_a_call_gives_its_result_with_no_warning(call, names):
    with warnings.catch_warnings(action="error", category=UserWarning):
        if ".sample(" in call:
            warnings.simplefilter("ignore", nm.ConvergenceWarning)
        result = eval(call, names)
    plt.close("all")
    assert result is not None
