"""Past a limit comes a quick refusal that names it, in little memory."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors
import safetensors.torch

from torchive import OGIVEExtractor
from torchive.weights import saving

SHIPPED = saving.locate(None, "pilot")
EAF = "<ANNOTATION_DOCUMENT>{}</ANNOTATION_DOCUMENT>".format
GRID = 'File type = "ooTextFile"\n"TextGrid" 0 1 <exists> 1 "IntervalTier" "a" 0 1 '
LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
ZEROS = gzip.compress(b"\n" * 10**7)
TEXTS = {
    "rows": ("read_labels", lambda: "0.5\t1.5\tAl\n" * 10**6, "250,000"),
    "98 MB": ("read_labels", lambda: "1\t2\n" * 24_500_000, "250,000"),
    "one line": ("read_labels", lambda: "1 " * 10**7, "1,000,000 characters"),
    "cues": ("read_labels", lambda: "WEBVTT\n" + "\n00:01.0 --> 00:02.0\n" * 10**6, "250,000"),
    "intervals": ("read_labels", lambda: GRID + "1000000000", "250,000"),
    "slots": ("read_labels", lambda: EAF("<TIME_SLOT/>" * 10**6), "250,000"),
    "objects": ("read_labels", lambda: '{"start":1,"end":2}\n' * 10**6, "250,000"),
    "one object": ("read_labels", lambda: '{"a":"' + "x" * 31 * 10**6 + '"}', "30 MB"),
    "deep list": ("read_labels", lambda: "[" * 10**6, "100 deep"),
    "deep object": ("read_corpus", lambda: '{"a":' * 10**5, "100 deep"),
    "just too deep": ("read_corpus", lambda: '{"a":' * 102 + "1" + "}" * 102, "100 deep"),
    "deep XML": ("read_labels", lambda: EAF("<a>" * 10**6), "100 deep"),
    "entity": ("read_labels", lambda: '<!DOCTYPE a [<!ENTITY b "c">]>' + EAF("&b;"), "entity 'b'"),
    "packed labels": ("read_labels", lambda: ZEROS * 500, "unpacks to more than 100 MB"),
    "packed cuts": ("read_corpus", lambda: ZEROS * 500, "unpacks to more than 500 MB"),
    "cut .gz": ("read_corpus", lambda: ZEROS[:500], "truncated .gz"),
    "blank lines": ("read_corpus", lambda: ZEROS, "2,000,000 lines"),
    "deep YAML": ("load_config", lambda: "a: " + "[" * 10**5, "100 deep"),
    "aliases": ("load_config", lambda: LAUGHS, "100,000 values"),
    "own alias": ("load_config", lambda: "a: &a [*a]", "100,000 values"),
}
MODELS = {
    "iterations": (("options", "iterations"), 10**9, "iterations, and the limit is 100000"),
    "window": (("stft", "window"), 1e6, "window, and the limit is 10"),
    "hop": (("stft", "hop"), 1e-9, "frames in a window, and the limit is 1024"),
    "dilation": (("pilot_network", "arguments", "dilations"), [1, 2, 10**9], "up to 4096"),
    "dilations": (("pilot_network", "arguments", "dilations"), [1] * 10**5, "up to 32 dilations"),
}
# It may take 400 MB beyond its imports. It reports each file's error, and the CPU seconds.
CAPPED = """
import json, resource, sys, time
import psutil
from torchive import OGIVEExtractor
from torchive.algorithms.experiments import load_config
from torchive.io import read_labels
from torchive.io.corpora import read_corpus
from pathlib import Path

load, found = OGIVEExtractor.from_pretrained, {}
load()
cap = psutil.Process().memory_info().vms + 400 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in Path(sys.argv[1]).iterdir():
    start = time.process_time()
    try:
        globals()[path.suffix[1:]](path)
    except Exception as error:
        found[path.stem] = isinstance(error, ValueError), str(error), time.process_time() - start
    path.unlink()
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("needs a cap on memory")
    folder = tmp_path_factory.mktemp("limits")
    for name, (reader, make, _) in TEXTS.items():
        data = make()
        (folder / f"{name}.{reader}").write_bytes(data if type(data) is bytes else data.encode())
    with safetensors.safe_open(SHIPPED, "pt") as file:
        metadata, tensors = file.metadata(), safetensors.torch.load_file(SHIPPED)
    for name, ((*parents, key), value, _) in MODELS.items():
        part = description = json.loads(metadata["torchive"])
        for parent in parents:
            part = part[parent]
        part[key] = value
        changed = {"torchive": json.dumps(description)}
        safetensors.torch.save_file(tensors, folder / f"{name}.load", changed)
    root = Path(__file__).parents[1]
    return json.loads(subprocess.check_output([sys.executable, "-c", CAPPED, folder], cwd=root))


@pytest.mark.parametrize("name", [*TEXTS, *MODELS])
def test_a_limit_is_named_quickly_in_little_memory(refusals, name):
    is_clear, message, seconds = refusals[name]
    assert is_clear and (TEXTS | MODELS)[name][2] in message
    assert seconds < 5


def test_a_model_whose_second_half_is_zeros_is_refused(tmp_path):
    OGIVEExtractor.from_pretrained().save_pretrained(path := tmp_path / "model.safetensors")
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    with pytest.raises(ValueError, match=r"damaged.*digest"):
        OGIVEExtractor.from_pretrained(path)
