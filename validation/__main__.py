"""Runs the replicates that are not yet stored, and prints the tables of docs/validation.md."""

from __future__ import annotations

import argparse
from pathlib import Path

from joblib import Parallel, delayed
from tqdm import tqdm

from validation import replicate, report
from validation.designs import DESIGNS
from validation.store import Store


def main(arguments: list[str] | None = None) -> None:
    methods = sorted({method for design in DESIGNS.values() for method in design.replicates})
    parser = argparse.ArgumentParser("python -m validation", description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, help="by default, all")
    parser.add_argument("--methods", nargs="+", choices=methods, help="by default, those planned for each design")
    parser.add_argument("--replicates", type=int, help="by default, as in the manual; 0 only reports what is stored")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--store", type=Path, default=Path(__file__).parent / "results", help="a folder")
    parser.add_argument("--parameters", action="store_true", help="print a table of every parameter too")
    options = parser.parse_args(arguments)
    store = Store(options.store)

    cells = [(name, method) for name in options.designs or DESIGNS for method in options.methods or methods]
    if not (options.designs and options.methods):  # a pair that is named in full need not be in the plan
        planned = [(name, method) for name, design in DESIGNS.items() for method in design.replicates]
        cells = [cell for cell in planned if cell in cells]
    queue = []
    for name, method in cells:
        count = DESIGNS[name].replicates.get(method, 0) if options.replicates is None else options.replicates
        queue += [(k / count, (name, method, k)) for k in set(range(count)) - set(store.read(name, method))]
    tasks = [task for _, task in sorted(queue)]  # all cells advance together, so a run that is cut short is of use
    records = Parallel(options.jobs, return_as="generator")(delayed(replicate.run)(*task) for task in tasks)
    for record, (name, method, _) in zip(tqdm(records, total=len(tasks), disable=None), tasks, strict=True):
        store.add(name, method, record)
    print(report.tables(store, cells, options.parameters))


if __name__ == "__main__":
    main()
