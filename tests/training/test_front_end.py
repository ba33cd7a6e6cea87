"""The recogniser recipe, on a tiny random recogniser."""

import runpy
from pathlib import Path

import pytest
import torch

from torchive.training import ExtractionTask

transformers = pytest.importorskip("transformers")
ROOT = Path(__file__).resolve().parents[2]


def test_the_recognisers_own_loss_reaches_the_pilot(tmp_path):
    config = transformers.Wav2Vec2Config(
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=1,
        intermediate_size=16,
        conv_dim=(8,) * 7,
        ctc_loss_reduction="mean",
    )
    transformers.Wav2Vec2ForCTC(config).save_pretrained(tmp_path)
    recipe = runpy.run_path(str(ROOT / "recipes/recogniser_front_end.py"))
    loss = recipe["RecogniserLoss"](str(tmp_path), snr_weight=0)
    task, target = ExtractionTask(pretrained="shipped", loss=loss).train(), torch.randn(1, 8000)
    output = task({"mixture": target + torch.randn(1, 2, 8000), "sample_rate": 16000})
    value = loss(output, target)
    value.backward()
    assert any(p.grad.any() for p in task.extractor.pilot_network.parameters())
    assert all(p.grad is None for p in loss.parameters())

    prepare = transformers.Wav2Vec2FeatureExtractor()
    clean, heard = (
        prepare(x.detach().numpy(), sampling_rate=16000, return_tensors="pt").input_values
        for x in (target, output)
    )
    path = loss.recogniser(clean).logits.argmax(-1)[0].unique_consecutive()
    expected = loss.recogniser(heard, labels=path[path != config.pad_token_id][None]).loss
    torch.testing.assert_close(value.detach(), expected, rtol=1e-3, atol=0)
