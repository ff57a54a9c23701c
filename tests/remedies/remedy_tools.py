r"""Provokes a message, and follows each way out that it offers.

A `case` is a call, a pattern for its message, and a `way` for each alternative of the remedy. A way changes some
arguments of the call, where \1 stands for the pattern's first group, or it is a function of the match.
"""

import ast
import functools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import nlmixed as nm

WARNINGS = nm.ConvergenceWarning, nm.DataWarning, nm.SeparationWarning


class Call:
    """A model's arguments, with those of its `fit` or `sample`, and what to do `then` with the result."""

    def __init__(self, kind, formula, data, **options):
        self.arguments = {"kind": kind, "formula": formula, "data": data, **options}
        self._run = functools.cache(lambda: _heard(self._fitted))

    def but(self, **changes):
        other = Call(**self.arguments | changes)
        if changes.keys() <= {"then"}:
            other._run = self._run
        return other

    def __call__(self):
        """The model is fitted once, and its warnings are given each time."""
        (result,), warned, _ = self._run()
        for warning in warned:
            warnings.warn(warning, stacklevel=2)
        return self.arguments["then"](result) if "then" in self.arguments else result

    def _fitted(self):
        options = {name: value for name, value in self.arguments.items() if value is not None and name != "then"}
        fit, sample = options.pop("fit", {}), options.pop("sample", None)
        model = getattr(nm, options.pop("kind"))(options.pop("formula"), options.pop("data"), **options)
        if isinstance(model, pd.DataFrame):
            return model
        return model.fit(**fit) if sample is None else model.sample(**sample)


lme, gls, nlme, gnls, glmm = (functools.partial(Call, kind) for kind in ("lme", "gls", "nlme", "gnls", "glmm"))


def keywords(text):
    """The keyword arguments that a message spells out, such as "random='~ 1', groups='id'"."""
    return {given.arg: ast.literal_eval(given.value) for given in ast.parse(f"f({text})").body[0].value.keywords}


def spelt(match):
    """The model's arguments in the first group."""
    return keywords(match[1])


def spelt_for_fit(match):
    return {"fit": keywords(match[1])}


def way(follow=None, *, same=None, **changes):
    """`follow` turns the match into further changes, a result, or a list of results.

    `same` gives the fit, log-likelihood or values that the user meant.
    """
    return follow, changes, same


def case(call, pattern, *ways):
    name = re.sub(r"\W+", "_", re.sub(r"\\.", " ", pattern)).strip("_")[:60]
    return [pytest.param(call, pattern, own, id=f"{name}-{k}") for k, own in enumerate(ways, 1)]


def table(*cases):
    return pytest.mark.parametrize(("call", "pattern", "remedy"), [row for rows in cases for row in rows])


def _heard(call):
    """The results, their warnings, and their notes. A result that is text counts as a note."""
    with warnings.catch_warnings(record=True) as caught:
        for category in WARNINGS:
            warnings.simplefilter("always", category)
        results = call()
    results = results if isinstance(results, list) else [results]
    notes = [note for own in results for note in ([own] if isinstance(own, str) else getattr(own, "notes", ()))]
    return results, [own.message for own in caught if issubclass(own.category, WARNINGS)], notes


@functools.cache
def _messages(call):
    try:
        _, warned, notes = _heard(call)
    except nm.ModelError as error:
        return [str(error)]
    return [*map(str, warned), *notes]


def _search(pattern, messages):
    return next(filter(None, (re.search(pattern, " ".join(text.split())) for text in messages)), None)


def _filled(value, match):
    if isinstance(value, dict):
        return {_filled(key, match): _filled(own, match) for key, own in value.items()}
    return match.expand(value) if isinstance(value, str) else value


def check(call, pattern, remedy):
    follow, changes, same = remedy
    if (match := _search(pattern, _messages(call))) is None:
        pytest.fail(f"No message matches {pattern!r}: {_messages(call)}")

    def followed():
        found = follow(match) if follow else {}
        return call.but(**_filled(changes, match) | found)() if isinstance(found, dict) else found

    results, warned, notes = _heard(followed)
    assert results
    assert not warned, warned
    assert not _search(pattern, notes), notes
    for result in results:
        _check_result(result)
        if same is not None:
            np.testing.assert_allclose(_value(result), _value(same()), rtol=1e-5, atol=1e-3)


def _check_result(result):
    assert result is not None
    if isinstance(result, pd.DataFrame):
        assert result.select_dtypes("number").notna().any(axis=1).all() and len(result)
    elif isinstance(result, pd.Series | np.ndarray | float):
        assert np.isfinite(result).all() and np.size(result)
    else:
        assert getattr(result, "converged", True)


def _value(result):
    return result.llf if hasattr(result, "llf") else result
