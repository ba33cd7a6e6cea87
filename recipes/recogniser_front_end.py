"""Put the extractor before wav2vec 2.0, and train its pilot through the recogniser's loss.

    python recipes/recogniser_front_end.py SPEECH NOISE tuned.safetensors --steps 500

The recogniser stays frozen. No transcripts are needed: the recogniser's own transcript of the
clean target is the label (model-labelled). Needs the 'train' and 'asr' extras.
"""

import argparse

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import ctc_loss, layer_norm
from transformers import Wav2Vec2ForCTC

from torchive.training import ExtractionTask, MixingDataModule, SNRLoss


class RecogniserLoss(nn.Module):
    """The CTC loss (Graves et al., 2006) of the output, per letter, plus a little SNR loss.

    Without the SNR loss, nothing would constrain the output's level and spectrum.
    """

    def __init__(self, name: str, snr_weight: float = 0.01) -> None:
        super().__init__()
        self.recogniser = Wav2Vec2ForCTC.from_pretrained(name).requires_grad_(False)
        self.snr, self.snr_weight = SNRLoss(), snr_weight
        self.eval()

    def train(self, mode: bool = True) -> "RecogniserLoss":
        return super().train(False)  # The frozen recogniser must use no dropout or masking.

    def logits(self, waveform: Tensor) -> Tensor:
        # This normalises as the model's feature extractor does, but passes gradients.
        return self.recogniser(layer_norm(waveform, waveform.shape[-1:], eps=1e-12)).logits

    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        blank = self.recogniser.config.pad_token_id
        with torch.no_grad():
            paths = [path.unique_consecutive() for path in self.logits(target).argmax(-1)]
        labels = [path[path != blank] for path in paths]
        scores = self.logits(output).log_softmax(-1).transpose(0, 1)
        frames, letters = [len(scores)] * len(labels), [len(label) for label in labels]
        ctc = ctc_loss(scores, torch.cat(labels), frames, letters, blank=blank)
        return ctc + self.snr_weight * self.snr(output, target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("speech", help="a folder with one subfolder for each talker")
    parser.add_argument("noise", help="a folder of noise recordings")
    parser.add_argument("output", help="where to save the tuned model")
    parser.add_argument("--model", default="shipped", help="the saved model to start from")
    parser.add_argument("--recogniser", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--batch-size", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=5.0)
    parser.add_argument("--validation-batches", type=int, default=8)
    args = parser.parse_args()

    lightning.seed_everything(0)
    task = ExtractionTask(
        pretrained=args.model,
        loss=RecogniserLoss(args.recogniser),
        learning_rate=1e-4,
        warmup_steps=args.steps // 10,
    )
    data = MixingDataModule(
        speech=args.speech,
        noise=args.noise,
        seconds=args.seconds,
        batch_size=args.batch_size,
        validation_batches=args.validation_batches,
    )
    trainer = lightning.Trainer(
        max_steps=args.steps,
        devices=1,
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
        num_sanity_val_steps=0,
    )
    before = trainer.validate(task, data, verbose=False)[0]
    trainer.fit(task, data)
    task.extractor.save_pretrained(args.output)
    after = trainer.validate(task, data, verbose=False)[0]
    for name in "val_loss", "val_gain":
        print(f"{name}: {before[name]:.3f} before, {after[name]:.3f} after")


if __name__ == "__main__":
    main()
