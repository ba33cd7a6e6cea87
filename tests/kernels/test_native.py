import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from torchive import OGIVEExtractor
from torchive.kernels import native, plain_path


@pytest.mark.skipif(not shutil.which("g++") or sys.platform != "linux", reason="needs g++")
@pytest.mark.parametrize("build", ["VECTOR_BYTES=32", "VECTOR_BYTES=64", "STANDARD_CPP"])
def test_sanitizers_find_nothing(build, tmp_path):
    """The widest vectors are emulated. The last build has no compiler's extensions, for MSVC."""
    flags = ["-std=c++17", "-w", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    source, program = Path(__file__).with_name("sanitized.cpp"), tmp_path / "sanitized"
    subprocess.run(["g++", *flags, f"-D{build}", "-pthread", source, "-o", program], check=True)
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    result = subprocess.run([program], capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.skipif(not os.environ.get("CI"), reason="the kernels are optional outside CI")
def test_kernels_are_built():
    assert native.library is not None, native.detail


@pytest.mark.skipif(not find_spec("torchive.kernels._generic"), reason="the kernels are not built")
def test_the_build_for_any_processor_agrees(monkeypatch):
    x = torch.randn(1, 19, 5, 70, dtype=torch.cdouble)
    generic = native._opened(find_spec("torchive.kernels._generic").origin)
    monkeypatch.setattr(native, "library", generic)
    with plain_path():
        expected = OGIVEExtractor()(x)
    torch.testing.assert_close(OGIVEExtractor()(x), expected)


def test_missing_kernels_leave_a_reason(monkeypatch):
    monkeypatch.delenv("TORCHIVE_KERNELS", raising=False)
    monkeypatch.setattr(native, "find_spec", lambda name: None)
    library, reason = native._load()
    assert library is None
    assert "not built" in reason


def test_missing_kernels_are_reported_once(monkeypatch):
    monkeypatch.setattr(native, "_missing", True)
    native.say_if_missing.cache_clear()
    with plain_path(), pytest.warns(UserWarning, match="slower") as caught:
        OGIVEExtractor()(torch.randn(1, 5, 2, 20, dtype=torch.cfloat))
    assert len(caught) == 1


def test_several_threads_at_once():
    inputs, extractor = torch.randn(6, 1, 65, 3, 50, dtype=torch.cdouble), OGIVEExtractor()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(extractor, inputs))
    torch.testing.assert_close(results, [extractor(x) for x in inputs])


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_loader_workers_after_the_parent_has_used_its_threads():
    inputs, extractor = torch.randn(4, 65, 3, 50, dtype=torch.cdouble), OGIVEExtractor()
    expected = extractor(inputs)
    loader = torch.utils.data.DataLoader(
        inputs, num_workers=1, timeout=60, collate_fn=lambda items: extractor(torch.stack(items))
    )
    torch.testing.assert_close(torch.cat(list(loader)), expected)
