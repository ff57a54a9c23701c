"""The vector code under the compilers and on the processors that this build does not use."""

import os
import platform
import shutil
import subprocess
from pathlib import Path

import pytest

SOURCE = Path(__file__).with_name("vector_check.c")
HEADERS = Path(__file__).parents[2] / "nlmixed" / "_kernels"
TOOLS = {
    "clang": (["clang"], []),
    "NEON": (["aarch64-linux-gnu-gcc", "-static"], ["qemu-aarch64"]),
}


@pytest.mark.skipif(platform.system() == "Windows", reason="Windows has only the plain path")
@pytest.mark.parametrize("name", TOOLS)
def test_vector_loops_against_the_c_library(name, tmp_path):
    compiler, emulator = TOOLS[name]
    if not (HEADERS / "simd.h").exists() or not all(map(shutil.which, [compiler[0], *emulator])):
        pytest.skip(f"needs the source tree and {' and '.join([compiler[0], *emulator])}")
    program = tmp_path / "check"
    subprocess.run([*compiler, "-O3", "-fno-math-errno", f"-I{HEADERS}", SOURCE, "-o", program, "-lm"], check=True)
    environment = {key: value for key, value in os.environ.items() if key != "NLMIXED_PORTABLE"}
    width, *failures = subprocess.check_output([*emulator, program], text=True, env=environment).splitlines()
    assert not failures
    assert name != "NEON" or width == "2"
