"""The input, clocks, memory gauges and operator counts for speed.py."""

import ctypes
import gc
import re
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

Call = Callable[[], object]
BINS, FRAMES, MICROPHONES = 2049, 157, (2, 4, 8)

_NO_LAUNCH = re.compile(
    r"aten::(_?(unsafe_)?view.*|.*reshape.*|as_strided|slice|select|narrow|expand.*|(un)?squeeze|"
    r"t|transpose|permute|m[HT]|_?conj|_neg_view|real|imag|diagonal|detach|alias|unbind|flatten|"
    r"broadcast_to|(new_)?empty.*|resolve_.*|result_type|lift_fresh|set_|resize_|to|contiguous)$"
)


def mixture(channels: int, device: torch.device, batch: int = 1, frames: int = FRAMES) -> Tensor:
    """Sources that swell and fade, mixed at random in each bin."""
    torch.manual_seed(0)
    sources = torch.randn(batch, BINS, channels, frames, dtype=torch.cfloat)
    sources *= torch.rand(batch, 1, channels, frames) ** 2
    mixing = torch.randn(batch, BINS, channels, channels, dtype=torch.cfloat)
    return (mixing @ sources + 0.03 * torch.randn_like(sources)).to(device)


def seconds(calls: Mapping[str, Call], rounds: int, device: torch.device) -> dict[str, float]:
    """Return each call's best time. The calls take turns, so a busy moment favours none."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(rounds):
        for name, call in calls.items():
            spent = 0.0
            while spent < 0.3:
                start = _clock(device)
                call()
                took = _clock(device) - start
                best[name], spent = min(best[name], took), spent + took
    return best


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def peak_bytes(call: Call, device: torch.device) -> int:
    """Return the most memory that the call adds: the allocator's, or Linux's resident set."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _high_water()
    call()
    return _high_water() - before


def _high_water() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def launches_and_bytes(call: Call) -> tuple[int, int]:
    """Count the outermost ATen operators that compute, the generated kernels, and allocations."""
    call()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        call()

    def count(events: Iterable) -> int:
        total = 0
        for event in events:
            computes = event.name.startswith("aten::") and not _NO_LAUNCH.match(event.name)
            total += 1 if computes or "fused" in event.name else count(event.cpu_children)
        return total

    sizes = [e.nbytes() for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
    roots = [event for event in trace.events() if event.cpu_parent is None]
    return count(roots), sum(size for size in sizes if size > 0)


def table(title: str, header: Iterable[object], rows: Mapping[str, Iterable[str]]) -> None:
    columns = [title, *map(str, header)]
    lines = [columns, ["---", *["---:"] * (len(columns) - 1)], *([k, *v] for k, v in rows.items())]
    print("\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
