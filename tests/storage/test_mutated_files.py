"""Files that were damaged or edited after they were saved."""

import io
import json
import zipfile

import mutations
import pytest

import nlmixed as nm

FIT = nm.lme("travel ~ 1 + (1 | Rail)", nm.datasets.load("Rail")).fit()


def edited(path, value):
    saved = io.BytesIO()
    FIT.save(saved)
    file = io.BytesIO()
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(file, "w") as target:
        document = json.loads(source.read("content.json"))
        mutations.parent(document, path)[path[-1]] = value
        for name in source.namelist():
            target.writestr(name, json.dumps(document) if name == "content.json" else source.read(name))
    return file


@mutations.needs_caps
def test_mutated_files_work_or_raise_our_own_errors():
    faults, tally = mutations.tried("files", 150)
    assert faults == []
    assert min(tally.values()) > 20


@pytest.mark.parametrize(("key", "value"), [("llf", -1.0), ("converged", False), ("boundary", [1]), ("method", "x")])
def test_the_record_rules_over_an_internal_form_that_says_otherwise(key, value):
    assert str(nm.load(edited(["content", "internal", key], value)).summary()) == str(FIT.summary())


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["content", "estimate", "method"], "newer", "'method' holds a value .* 'newer'"),
        (["content", "inference", "df"], 3, "'df' holds a value"),
        (["model", "formula"], "travel ~ (", "cannot be built again"),
        (["model", "data", "index", "range"], [0, 10**12, 1], "more rows than the file can hold"),
    ],
)
def test_an_edited_file_is_refused_when_it_is_opened(path, value, message):
    with pytest.raises(nm.FileError, match=message):
        nm.load(edited(path, value))
