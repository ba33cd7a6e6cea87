"""A NeMo manifest of the outputs. NeMo's manifests are read by :mod:`torchive.io.manifests`."""

from collections.abc import Sequence

from torchive.io.corpora.utterances import Output, json_lines
from torchive.io.manifests import NEMO_AUDIO

NAME = "manifest.json"
# These fields describe the input recording, and would be wrong for a mono segment of it.
_DROPPED = {*NEMO_AUDIO, "offset", "channel_selector", "sample_rate", "rttm_filepath", "target"}


def write(outputs: Sequence[Output]) -> dict[str, bytes]:
    rows = (
        {"audio_filepath": str(output.path)}
        | {name: value for name, value in output.utterance.fields.items() if name not in _DROPPED}
        | {"duration": output.seconds}
        for output in outputs
    )
    return {NAME: json_lines(rows)}
