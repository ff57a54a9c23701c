"""Builds the Cython kernels. NLMIXED_CHECKED=1 turns on bounds checks, and NLMIXED_SANITIZE=1 AddressSanitizer."""

import multiprocessing
import os
import sys
import sysconfig
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("nlmixed", "_kernels")
CHECKED = bool(os.environ.get("NLMIXED_CHECKED"))
SANITIZE = ["-fsanitize=address"] if os.environ.get("NLMIXED_SANITIZE") else []
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O0" if CHECKED else "-O3", "-g0", "-fno-math-errno", "-fno-wrapv"]
if sys.platform == "linux" and "clang" not in os.environ.get("CC", sysconfig.get_config_var("CC")):  # see dense.pxd
    FLAGS += ["-fno-tree-loop-vectorize", "-fno-tree-loop-distribute-patterns"]
CORES = os.cpu_count() or 1
NUMPY = Path(np.get_include())

extensions = [
    Extension(
        f"nlmixed._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[str(KERNELS), str(NUMPY)],
        library_dirs=[str(NUMPY.parent.parent / "random" / "lib"), str(NUMPY.parent / "lib")],
        libraries=["npyrandom", "npymath"],
        depends=[header.as_posix() for header in KERNELS.glob("*.h")],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=FLAGS + SANITIZE,
        extra_link_args=SANITIZE,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]
# Cython's own support code, compiled once and not into every kernel.
SHARED = "nlmixed._kernels._cyutility"
extensions.append(Extension(SHARED, [], extra_compile_args=FLAGS + SANITIZE, extra_link_args=SANITIZE))

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked/cython" if CHECKED else "build/cython",
        nthreads=CORES if multiprocessing.get_start_method() == "fork" else 0,  # others would run this file again
        quiet=True,
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "show_performance_hints": not CHECKED,
        },
    ),
    exclude_package_data={"": ["*.c", "*.h", "*.pxd", "*.pyx"]},
    options={"build_ext": {"parallel": CORES}},
)
