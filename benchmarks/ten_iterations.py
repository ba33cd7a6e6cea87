"""Print the seconds that a checkout's extractor takes, for ``speed.py --against``.

python benchmarks/ten_iterations.py CHECKOUT DEVICE THREADS
"""

import sys
from functools import partial
from importlib import import_module

import torch
from measuring import MICROPHONES, mixture, seconds

if __name__ == "__main__":
    checkout, device = sys.argv[1], torch.device(sys.argv[2])
    sys.path.insert(0, checkout)
    torch.set_num_threads(int(sys.argv[3]))
    extractor = import_module("torchive").OGIVEExtractor()
    calls = {str(count): partial(extractor, mixture(count, device)) for count in MICROPHONES}
    with torch.no_grad():
        print(*seconds(calls, 2, device).values())
