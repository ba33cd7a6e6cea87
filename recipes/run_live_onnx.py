"""Run a graph from `torchive export --live` hop by hop. This needs neither torch nor torchive.

python recipes/run_live_onnx.py live.onnx call.wav talker.wav [--playback far_end.wav]
"""

import argparse

import numpy as np
import onnxruntime
import soundfile


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="from torchive export --live")
    parser.add_argument("input", help="a recording with the model's channels and sample rate")
    parser.add_argument("output")
    parser.add_argument("--playback", help="if the model was exported with --playback-channels")
    args = parser.parse_args(argv)

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(args.model, options, ["CPUExecutionProvider"])
    shapes = {node.name: node.shape for node in session.get_inputs()}
    rate = int(session.get_modelmeta().custom_metadata_map["sample_rate"])
    if ("playback" in shapes) != bool(args.playback):
        parser.error("pass --playback exactly if the model was exported with one")

    hop, length, signals = shapes["samples"][1], soundfile.info(args.input).frames, {}
    for name, path in ("samples", args.input), ("playback", args.playback):
        if path:
            # Two more hops of silence push the end of the recording through.
            samples, given = soundfile.read(
                path, length + 2 * hop, dtype="float32", always_2d=True, fill_value=0
            )
            if (samples.shape[1], given) != (shapes[name][0], rate):
                parser.error(f"{path} must have {shapes[name][0]} channels at {rate} Hz")
            signals[name] = samples.T

    # The state starts as zeros. Each step's outputs after the first two are the next one's state.
    state = {k: np.zeros(shape, np.float32) for k, shape in shapes.items() if k not in signals}
    hops = []
    for start in range(0, length + hop, hop):
        inputs = {name: signal[:, start : start + hop] for name, signal in signals.items()}
        talker, _speech, *after = session.run(None, inputs | state)
        state = dict(zip(state, after, strict=True))
        hops.append(talker)
    soundfile.write(args.output, np.concatenate(hops)[hop : hop + length], rate)


if __name__ == "__main__":
    main()
