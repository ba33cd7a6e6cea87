import json
from itertools import islice

import numpy as np
import pytest
import torch

from torchive.io import InputError
from torchive.training import ManifestDataModule


@pytest.fixture
def manifest(tmp_path, write):
    """Write rows of unequal lengths, each of which can be told by its length and its kind."""

    def make(name="train.jsonl", count=8, **extra):
        rows = []
        for index in range(count):
            mixture = np.random.default_rng(index).normal(0, 0.1, (2 + index % 2, 6000 + index))
            write(tmp_path / f"m{index}.wav", mixture)
            write(tmp_path / f"t{index}.wav", mixture[0] / 2)
            files = {"mixture": f"m{index}.wav", "target": f"t{index}.wav"}
            rows.append({"id": index, "speaker": f"s{index // 2}", "kind": f"k{index}"} | files)
        (tmp_path / name).write_text("".join(json.dumps(row | extra) + "\n" for row in rows))
        return tmp_path / name

    return make


def rows(batches):
    return sorted(int(kind[1:]) for batch in batches for kind in batch["kind"])


def test_a_pass_holds_each_row_once_and_speakers_are_apart(manifest):
    data = ManifestDataModule(manifest(), batch_size=2)
    training, validation = rows(islice(data.train_dataloader(), 4)), rows(data.val_dataloader())
    assert sorted(training + validation) == list(range(8))
    assert not {row // 2 for row in training} & {row // 2 for row in validation}


@pytest.mark.parametrize("seconds", [None, 0.5])
def test_clips_stay_aligned_and_are_padded(manifest, seconds):
    batch = next(iter(ManifestDataModule(manifest(), seconds=seconds).train_dataloader()))
    torch.testing.assert_close(batch["mixture"][:, 0] / 2, batch["target"])
    for kind, length, target in zip(batch["kind"], batch["lengths"], batch["target"], strict=True):
        assert length == (4000 if seconds else 6000 + int(kind[1:]))
        assert target[length - 1] != 0
        assert not target[length:].any()


def test_guidance_is_read(manifest, tmp_path):
    (tmp_path / "labels.txt").write_text("0.25\t0.5\ttarget\n")
    path = manifest(activity="labels.txt", pilot="t0.wav")
    batch = next(iter(ManifestDataModule(path).train_dataloader()))
    assert set(batch["guidance"]) == {"both"}
    assert batch["activity"][0, :6000].nonzero()[[0, -1], 0].tolist() == [2000, 3999]
    assert batch["signal"].any(-1).all()
    batch = next(iter(ManifestDataModule(path, guided_share=0).train_dataloader()))
    assert batch["activity"].all()
    assert not batch["signal"].any()


def test_bad_rows_are_named_and_left_out(manifest, tmp_path, write):
    path = manifest()
    (tmp_path / "m0.wav").write_text("not audio")
    (tmp_path / "t1.wav").unlink()
    write(tmp_path / "t2.wav", np.ones(100))
    write(tmp_path / "m3.wav", np.full((3, 6003), np.nan))
    with pytest.warns(UserWarning) as caught:
        assert set(rows(ManifestDataModule(path, path).val_dataloader())) == {4, 5, 6, 7}
    text = " ".join(str(warning.message) for warning in caught)
    assert all(name in text for name in ("m0.wav", "t1.wav", "t2.wav", "m3.wav", "are in both"))


def test_nothing_usable_is_an_error(manifest):
    with pytest.raises(InputError, match="has no 'target'"):
        ManifestDataModule(manifest(target=None)).setup()
    with pytest.warns(UserWarning, match="gone.wav"), pytest.raises(InputError, match="no usable"):
        next(iter(ManifestDataModule(manifest(target="gone.wav")).train_dataloader()))


def test_a_row_can_be_a_segment(manifest):
    path = manifest(offset=0.1, duration=0.125)
    batch = next(iter(ManifestDataModule(path, seconds=None).train_dataloader()))
    rate, row = batch["sample_rate"], int(batch["kind"][0][1:])
    whole = np.random.default_rng(row).normal(0, 0.1, 6000)
    np.testing.assert_allclose(batch["mixture"][0, 0], whole[rate // 10 :][: rate // 8], atol=1e-4)
    torch.testing.assert_close(batch["mixture"][:, 0] / 2, batch["target"])
