"""Builds the Cython kernels. NLMIXED_CHECKED=1 turns on bounds checks, and NLMIXED_SANITIZE=1 AddressSanitizer."""

import gc
import itertools
import multiprocessing
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.modified import newer_group

KERNELS = Path("nlmixed", "_kernels")
CHECKED = bool(os.environ.get("NLMIXED_CHECKED"))
SANITIZE = ["-fsanitize=address"] if os.environ.get("NLMIXED_SANITIZE") else []
TRANSLATED = Path("build/checked/cython" if CHECKED else "build/cython")
DECLARATIONS = TRANSLATED / "declarations"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
NUMPY = Path(np.get_include())

# A fit spends next to no time in these kernels' own code, and -O1 compiles them in half the time of -O3.
PLUMBING = {
    "_cyutility",
    "chain",
    "covariance",
    "factorisation",
    "fixed_nodes",
    "halves",
    "layout",
    "least_squares",
    "modes",
    "python_factorisation",
    "roots",
    "trust_region",
}
GCC_FLAGS = [
    "-fno-tree-loop-vectorize",  # see dense.pxd
    "-fno-tree-loop-distribute-patterns",
    "-Wno-maybe-uninitialized",  # a function that raises leaves the struct that it returns unset, and nothing reads it
    "-DCYTHON_SMALL_CODE=__attribute__((cold, optimize(0)))",  # Cython's mark on the code that runs once, at import
]
CLANG_FLAGS = ["-Wno-unused-function"]  # a kernel gets all the inline functions of a .pxd, and calls only some

SCIPY_DECLARATIONS = ["linalg/cython_blas.pxd", "linalg/cython_lapack.pxd", "special/cython_special.pxd"]
DECLARED_FUNCTION = re.compile(r"^cp?def [\w ]+ (\w+)\(.*\).* nogil\n", re.MULTILINE)
INLINE_SUPPORT = re.compile(r"static CYTHON_INLINE(?=\s[^(;]*\b__Pyx_\w+\s*\()")  # a function of Cython's own


def say(message):
    sys.stderr.write(f"{message}\n")  # in one piece, since several threads write
    sys.stderr.flush()


def write_if_changed(path, text):
    """A newer file would have its kernels built again."""
    if not path.exists() or path.read_text("utf-8") != text:
        path.write_text(text, "utf-8")


def shorten_scipy_declarations():
    """Copies them without the functions that no kernel names. Cython would parse all 2,000 again for each kernel."""
    sources = [*KERNELS.glob("*.pyx"), *KERNELS.glob("*.pxd")]
    words = {word for source in sources for word in re.findall(r"\w+", source.read_text("utf-8"))}
    for name in SCIPY_DECLARATIONS:
        whole = Path(scipy.__file__).parent.joinpath(name).read_text("utf-8")
        short = DECLARED_FUNCTION.sub(lambda function: function[0] if function[1] in words else "", whole)
        copy = DECLARATIONS / "scipy" / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        for package in (copy.parent, copy.parent.parent):
            write_if_changed(package / "__init__.py", "")
        write_if_changed(copy, short)


def outline_support(translated):
    """Leaves it to the compiler whether to inline Cython's support code, much of which is large and cold."""
    write_if_changed(translated, INLINE_SUPPORT.sub("static CYTHON_UNUSED", translated.read_text("utf-8")))


class BuildKernels(build_ext):
    """Gives each kernel the flags that suit the compiler, and names it as its turn comes."""

    def build_extensions(self):
        self.outdated = [extension for extension in self.extensions if self.is_outdated(extension)]
        self.turns = itertools.count(1)
        super().build_extensions()

    def build_extension(self, extension):
        if extension not in self.outdated:
            return
        kernel = extension.name.rpartition(".")[2]
        say(f"Compiling kernel {next(self.turns)} of {len(self.outdated)}: {kernel}")
        outline_support(Path(extension.sources[0]))
        extension.extra_compile_args = self.flags(kernel)
        extension.extra_link_args = SANITIZE
        super().build_extension(extension)

    def is_outdated(self, extension):
        built = self.get_ext_fullpath(extension.name)
        return self.force or newer_group(extension.sources + extension.depends, built, "newer")

    def flags(self, kernel):
        if self.compiler.compiler_type == "msvc":
            return ["/O2"]
        level = "-O1" if kernel in PLUMBING else "-O3"
        flags = ["-O0" if CHECKED else level, "-g0", "-fno-math-errno", "-fno-wrapv", *SANITIZE]
        return flags + (GCC_FLAGS if self.is_gcc() else CLANG_FLAGS)

    def is_gcc(self):
        """Its name does not tell: `cc` can be either compiler, and macOS calls Clang `gcc`."""
        try:
            version = subprocess.run([*self.compiler.compiler_so, "--version"], capture_output=True).stdout
        except OSError:  # there is no compiler, which setuptools will report
            return False
        return b"Free Software Foundation" in version


extensions = [
    Extension(
        f"nlmixed._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[str(KERNELS), str(NUMPY)],
        library_dirs=[str(NUMPY.parent.parent / "random" / "lib"), str(NUMPY.parent / "lib")],
        libraries=["npyrandom", "npymath"],
        depends=[header.as_posix() for header in KERNELS.glob("*.h")],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
    )
    for source in sorted(KERNELS.glob("*.pyx"))
]
# Cython's own support code, compiled once and not into every kernel.
SHARED = "nlmixed._kernels._cyutility"
extensions.append(Extension(SHARED, []))

gc.set_threshold(200_000)  # at Python's default, Cython spends a fifth of its time in collecting garbage
if not TRANSLATED.exists():
    say(f"Translating {len(extensions)} kernels to C. This and their compilation take a few minutes, once.")
shorten_scipy_declarations()
setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        extensions,
        build_dir=str(TRANSLATED),
        include_path=[".", str(DECLARATIONS)],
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
            "binding": False,  # nothing inspects a kernel's signature
            "show_performance_hints": not CHECKED,
        },
    ),
    exclude_package_data={"": ["*.c", "*.h", "*.pxd", "*.pyx"]},
    options={"build_ext": {"parallel": CORES}},
)
