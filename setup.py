"""Build the CPU kernels, once for each instruction set. The package works without them."""

import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Each set's flags for gcc and clang, and for MSVC. No OpenMP runtime is linked: see portable.h.
COMMON = (
    "-std=c++17 -O3 -g0 -fno-wrapv -fno-math-errno -ffp-contract=fast -fopenmp-simd -pthread",
    "/std:c++17 /O2 /utf-8 /permissive- /Zc:lambda",
)
INSTRUCTION_SETS = {"generic": ("", "")}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ("-mavx2 -mfma -mtune=haswell", "/arch:AVX2")
    AVX512 = "-mavx512f -mavx512vl -mavx512dq -mavx512bw -mprefer-vector-width=512"
    INSTRUCTION_SETS["avx512"] = (f"{AVX512} -mfma -mtune=skylake-avx512", "/arch:AVX512")
SOURCES = ["kernels", "moments", "networks", "recursions", "small_ops", "wpe"]


class BuildKernels(build_ext):
    """Builds plain shared libraries, which ctypes loads. They suit every version of Python."""

    def run(self) -> None:
        super().run()
        if self.inplace:  # An earlier build for one version of Python would be loaded first.
            for stale in Path("torchive/kernels").glob("_*.cp*-*"):
                stale.unlink()

    def build_extension(self, extension: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        flags = INSTRUCTION_SETS[extension.name.rpartition("_")[2]]
        extension.extra_compile_args = f"{COMMON[msvc]} {flags[msvc]}".split()
        extension.extra_link_args = [] if msvc else ["-pthread"]
        super().build_extension(extension)

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # Windows would ask for a Python module's PyInit function.


setup(
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    ext_modules=[
        Extension(
            f"torchive.kernels._{name}",
            [f"torchive/kernels/{source}.cpp" for source in SOURCES],
            depends=["torchive/kernels/calls.h", "torchive/kernels/portable.h"],
            optional=True,
            py_limited_api=True,
        )
        for name in INSTRUCTION_SETS
    ],
)
