"""The benchmark can write each of its results into the manual. Nothing is timed here."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("run")


def test_each_section_has_one_place_in_the_manual(benchmark):
    page = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"<!-- benchmark: (\w+) -->", page)) == sorted(benchmark.SECTIONS)


def test_a_result_replaces_only_its_own_place(benchmark):
    page = "<!-- benchmark: a -->\nold\n<!-- end -->\nprose\n<!-- benchmark: b -->\nkept\n<!-- end -->\n"
    assert benchmark.markup.filled(page, "a", "new") == page.replace("old\n", "\nnew\n\n")
    with pytest.raises(LookupError, match="'c'"):
        benchmark.markup.filled(page, "c", "new")


@pytest.mark.parametrize(("seconds", "text"), [(0.00761, "7.61 ms"), (0.9997, "1 s"), (1234.0, "1,230 s")])
def test_times_have_three_digits(benchmark, seconds, text):
    assert benchmark.markup.duration(seconds) == text
