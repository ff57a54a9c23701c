"""A quick slice of the simulation study, and its bookkeeping."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

sys.path.append(str(Path(__file__).resolve().parent.parent))

from validation import replicate, report  # noqa: E402
from validation.__main__ import main  # noqa: E402
from validation.designs import DESIGNS  # noqa: E402
from validation.store import Store  # noqa: E402


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_recovers_its_truth(name, monkeypatch):
    monkeypatch.setattr(replicate, "BAND_SUBJECTS", 0)
    record = replicate.run(name, "laplace", 0)
    assert record["converged"]
    assert np.all(np.abs(np.subtract(record["estimate"], list(DESIGNS[name].truth.values())) / record["se"]) < 4)


def test_quadrature_covers_and_is_unbiased(monkeypatch):
    monkeypatch.setattr(replicate, "BAND_SUBJECTS", 200)
    cell = report.Cell("decay-50", "agq", [replicate.run("decay-50", "agq", k) for k in range(40)])
    assert len(cell.kept) == 40
    # Each limit is about three simulation errors from the ideal.
    assert cell.covered.mean() > 0.9
    assert np.abs(cell.errors.mean(axis=0) / cell.errors.std(axis=0)).max() < 0.5
    assert 0.85 < np.std(cell.errors / cell.values("se")) < 1.15
    assert_allclose([cell.band(name).mean() for name in replicate.BANDS[1:]], 0.95, atol=0.045)


def test_a_run_resumes_where_it_stopped(tmp_path, monkeypatch, capsys):
    def run(design, method, number):
        numbers.append(number)
        truth = np.array(list(DESIGNS[design].truth.values()))
        estimate = truth * (1.1 + 0.01 * (-1) ** number)
        ends = {"lower": (truth + (1 if number < 5 else -1)).tolist(), "upper": (truth + 2).tolist()}
        facts = {"number": number, "seconds": 1, "converged": number < 20, "n_fixed": 2}
        return facts | ends | {"estimate": estimate.tolist(), "se": [1] * 5}

    numbers = []
    monkeypatch.setattr(replicate, "run", run)
    arguments = ["--designs", "decay-12", "--methods", "lb", "--store", str(tmp_path), "--replicates"]
    main([*arguments, "3"])
    (path,) = tmp_path.iterdir()
    path.write_text(path.read_text()[:-9])
    main([*arguments, "21", "--parameters"])
    assert numbers == [0, 1, 2, *range(2, 21)] and len(Store(tmp_path).read("decay-12", "lb")) == 21
    row = next(line for line in capsys.readouterr().out.splitlines() if "| 21 | 1 |" in line)
    assert "+10.0 ± 0.2" in row and row.count("75.0 ± 9.9 (75)") == 2
