#!/usr/bin/env python3
"""Runs a task of this checkout, after setting up `.venv` and building the kernels. Needs only Python and a C compiler.

setup       install the dependencies, and those of any extras that are named
example     fit the theophylline model and print its summary
test        run the tests; further arguments go to pytest
kernels     run the kernel tests with bounds checks, and without vector instructions
lint        run ruff and mypy
docs        run the manual's code, and build it into site/
python      run the environment's Python with the further arguments
"""

import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
CHECKED = ROOT / "build" / "checked"


def python(*args, **environment):
    """Run the environment's Python in the checkout, and stop if it fails."""
    status = subprocess.call([str(PYTHON), *map(str, args)], cwd=ROOT, env={**os.environ, **environment})
    if status:
        sys.exit(status)


def install(*extras):
    """Install what pyproject.toml asks for, unless an earlier run has."""
    import tomllib

    config = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    wanted = {*config["build-system"]["requires"], *config["project"]["dependencies"]}
    for extra in extras:
        wanted.update(config["project"]["optional-dependencies"][extra])
    record = VENV / "installed.txt"
    if not (record.exists() and PYTHON.exists()):
        print(f"Creating {VENV}", file=sys.stderr)
        venv.create(VENV, with_pip=True, clear=True, symlinks=os.name != "nt")
        site = subprocess.check_output([PYTHON, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))"])
        Path(os.fsdecode(site.strip()), "nlmixed.pth").write_text(f"{ROOT}\n")
        record.touch()
    installed = set(record.read_text().splitlines())
    if not wanted <= installed:
        names = sorted({re.split(r"[^\w-]", requirement)[0] for requirement in wanted - installed})
        print(f"Installing {', '.join(names)}", file=sys.stderr)
        python("-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile", *sorted(wanted))
        record.write_text("\n".join(sorted(wanted | installed)))


def build():
    """Only kernels whose sources have changed are compiled again."""
    python("setup.py", "--quiet", "build_ext", "--inplace", NLMIXED_CHECKED="")


def pytest(*args, **environment):
    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # pytest's workers already fill the cores
    python(
        "-P", "-m", "pytest", "--quiet", "--numprocesses=auto", "--maxprocesses=8", *args, **one_thread, **environment
    )


def run_setup(*extras):
    install(*extras)


def run_example(*args):
    install()
    build()
    python("examples/theophylline.py", *args)


def run_test(*args):
    install("test", "bayes")
    build()
    pytest(*args)


def run_kernels(*args):
    install("test", "bayes")
    folders = ["--build-lib", CHECKED / "lib", "--build-temp", CHECKED / "temp"]
    python("setup.py", "--quiet", "build", *folders, NLMIXED_CHECKED="1")
    checked = {"PYTHONPATH": str(CHECKED / "lib"), "NLMIXED_CHECKED": "1"}
    pytest("tests/kernels", *args, **checked)
    pytest("tests/kernels", *args, **checked, NLMIXED_PORTABLE="1")


def run_lint(*args):
    install("lint")
    python("-m", "ruff", "check", ".")
    python("-m", "ruff", "format", "--check", ".")
    python("-m", "mypy", *args)


def run_docs(*args):
    install("docs")
    build()
    python("-m", "mkdocs", "build", "--strict", *args, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")


def run_python(*args):
    install()
    build()
    sys.exit(subprocess.call([PYTHON, *args]))


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("nlmixed needs Python 3.11 or later.")
    task = globals().get(f"run_{sys.argv[1]}") if len(sys.argv) > 1 else None
    if task is None:
        sys.exit(f"usage: python3 scripts/run.py TASK [ARGUMENTS]\n\n{__doc__}")
    task(*sys.argv[2:])
