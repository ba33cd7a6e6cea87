"""Extract a talker with a graph from `torchive export`. This needs neither torch nor torchive.

python recipes/run_onnx.py model.onnx meeting.wav talker.wav
"""

import argparse

import onnxruntime
import soundfile


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="from torchive export")
    parser.add_argument("input", help="a recording with the model's channels and sample rate")
    parser.add_argument("output")
    args = parser.parse_args(argv)

    session = onnxruntime.InferenceSession(args.model, providers=["CPUExecutionProvider"])
    channels = session.get_inputs()[0].shape[1]
    rate = int(session.get_modelmeta().custom_metadata_map["sample_rate"])

    samples, given_rate = soundfile.read(args.input, dtype="float32", always_2d=True)
    if (samples.shape[1], given_rate) != (channels, rate):
        parser.error(
            f"the model takes {channels} channels at {rate} Hz, but {args.input} has "
            f"{samples.shape[1]} at {given_rate} Hz"
        )
    (talker,) = session.run(None, {"waveform": samples.T[None]})  # (batch, channel, time)
    soundfile.write(args.output, talker[0], rate)


if __name__ == "__main__":
    main()
