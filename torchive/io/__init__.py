"""Audio, label, array and manifest files. Nothing here imports torch."""

from torchive.io._errors import InputError
from torchive.io.arrays import read_array
from torchive.io.labels import Labels, read_labels
from torchive.io.manifests import Entry, read_manifest
from torchive.io.names import natural_key
from torchive.io.reading import AUDIO_SUFFIXES, AudioReader, open_audio, read_audio
from torchive.io.writing import OUTPUT_SUFFIXES, AudioWriter, write_audio

__all__ = [
    "AUDIO_SUFFIXES",
    "OUTPUT_SUFFIXES",
    "AudioReader",
    "AudioWriter",
    "Entry",
    "InputError",
    "Labels",
    "natural_key",
    "open_audio",
    "read_array",
    "read_audio",
    "read_labels",
    "read_manifest",
    "write_audio",
]
