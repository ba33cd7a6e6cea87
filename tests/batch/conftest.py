from functools import partial

import pytest

from tests.batch.helpers import first_channel
from torchive.batch import extract_files


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(monkeypatch):
    """``extract_files`` in this process, copying the first channel instead of extracting."""
    monkeypatch.setattr("torchive.batch.run.run_job", first_channel)
    return partial(extract_files, blind=True, jobs=0)
