"""The values after %in%, where some of them are text."""

import pytest

import nlmixed as nm
from nlmixed.errors import FormulaError

ORTHODONT = nm.datasets.load("Orthodont")


@pytest.mark.parametrize("choice", ["Sex", "age + 1"])
def test_a_column_among_labels_is_refused(choice):
    with pytest.raises(FormulaError, match="only text and numbers"):
        nm.gls(f'distance ~ I(Subject %in% c("M01", {choice}))', ORTHODONT)


def test_a_number_among_labels_is_a_label():
    mixed = nm.gls('distance ~ I(age %in% c("8", 5 + 5))', ORTHODONT).fit()
    assert mixed.llf == pytest.approx(nm.gls("distance ~ I(age < 11)", ORTHODONT).fit().llf)
