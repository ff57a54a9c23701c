"""Times nlmixed beside its peers, and prints Markdown.

A peer that is not installed is skipped. The exit status is 1 if a peer's log-likelihood differs from ours.
"""

from __future__ import annotations

import argparse
import platform
import sys
from collections.abc import Callable

import bayes
import comparisons
import costs
import evaluator
import families
import markup
import mmrm
import ode

from nlmixed._kernels import threads

SECTIONS: dict[str, Callable[[], str]] = {
    "classic": comparisons.classic,
    "each_classic": comparisons.each_classic,
    "stochastic": comparisons.stochastic,
    "large": comparisons.large,
    "million": costs.million,
    "scaling": costs.scaling,
    "crossed": comparisons.crossed,
    "ratings": costs.ratings,
    "mmrm": mmrm.compare,
    "families": comparisons.families,
    "censoring": families.censoring,
    "ode": ode.compare,
    "bayes": bayes.compare,
    "two_threads": costs.two_threads,
    "curve": evaluator.compare,
    "first_fit": costs.first_fit,
}


def write_manual(texts: dict[str, str]) -> None:
    markup.write(markup.ROOT / "docs" / "performance.md", texts)
    markup.write(markup.ROOT / "README.md", {"headlines": comparisons.headlines()})
    comparisons.draw_classics(markup.ROOT / "docs" / "figures" / "performance-classics.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all, which are {', '.join(SECTIONS)}")
    parser.add_argument("--write", action="store_true", help="put the results into docs/performance.md and the README")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"There is no section {unknown.pop()!r}. Choose from {', '.join(SECTIONS)}.")
    if options.write and options.sections:
        parser.error("The manual's figures come from one whole run, so --write takes no sections.")

    print(f"{platform.machine()}, {threads.count()} cores, Python {platform.python_version()}")
    texts = {}
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        texts[name] = SECTIONS[name]()
        print(texts[name], flush=True)
    if differing := [pair for pair in comparisons.measured if not pair.agrees]:
        sys.exit("\n".join(f"{p.name}: our log-likelihood is {p.gap:+.3f} from {p.peer}'s" for p in differing))
    if options.write:
        write_manual(texts)


if __name__ == "__main__":
    main()
