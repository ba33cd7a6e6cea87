"""Build the CPU kernels, once for each instruction set. The package works without them."""

import platform
import sys

from setuptools import Extension, setup

INSTRUCTION_SETS = {"generic": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma", "-mtune=haswell"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mfma", "-mtune=skylake-avx512"]

# On Linux the kernels share torch's OpenMP runtime. Elsewhere a second runtime would clash with it.
OPENMP = ["-fopenmp"] if sys.platform == "linux" else []
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-wrapv", "-fno-math-errno", "-ffp-contract=fast", *OPENMP]
SOURCES = [f"torchive/kernels/{name}.cpp" for name in ("kernels", "moments", "prediction")]

setup(
    ext_modules=[
        Extension(
            f"torchive.kernels._{name}",
            SOURCES,
            extra_compile_args=FLAGS + flags,
            extra_link_args=OPENMP,
            optional=True,
        )
        for name, flags in INSTRUCTION_SETS.items()
    ]
)
