# A further stage of the live network's training, on one CPU core. It goes on from the shipped
# weights, and takes the data as configs/shipped.yaml does. Give each stage a new --data.seed. On a
# CPU that has bfloat16, add --trainer.precision bf16-mixed.
version: 1
task: live
trainer:
  default_root_dir: runs/live
  accelerator: cpu
  max_time: "00:01:00:00"  # days:hours:minutes:seconds
  val_check_interval: 800
  gradient_clip_val: 5.0
model:
  pretrained: shipped
  optimizer:
    class_path: pytorch_optimizer.SOAP
    init_args:
      betas: [0.93, 0.99]
      precondition_frequency: 30
  learning_rate: 0.0008
  warmup_steps: 50
  examples: 0
  period: 16
data:
  class_path: torchive.training.MixingDataModule
  init_args:
    speech: [data/speech/train, data/speech/more]
    noise: [data/noise/train, data/noise/more]
    responses: data/rooms-train
    measured_share: 0.4
    gate_speech: true
    seconds: 5.0
    batch_size: 7
    durations: {4.0: 2.0, 5.0: 3.0, 7.0: 1.0}
    sample_rates: {8000: 1, 16000: 25}
    microphones: {1: 1.5, 2: 4, 3: 1.5, 4: 4, 6: 0.5, 8: 1.0}
    rooms:
      count: 400
      t60: [0.15, 1.0]
      distance: [0.4, 4.0]
      separation: 15.0
      stops: 48
    scenes:
      kinds: {noise: 0.38, talker: 0.17, conversation: 0.24, clean: 0.17, babble: 0.03, nobody: 0.01}
      guidance: {none: 1}
      motion: {still: 0.87, sway: 0.08, walk: 0.05}
      snr: [-5.0, 12.0]
      talker_snr: [8.0, 28.0]
      clean_snr: [10.0, 35.0]
      babble_snr: [2.0, 15.0]
      sensor_snr: [30.0, 65.0]
      unguided_sir: [3.0, 10.0]
      partial_overlap: 0.1
      neighbour: 0.05
      self_noise: 0.25
      microphone_colour: 3.0
      scattered: 0.05
      faults: 0.05
      faint_words: 0.05
      wind: 0.05
      music: 0.05
      whispers: 0.1
      song: 0.025
      lone_words: 0.1
      late_start: 0.15
      late_noise: 0.25
      echo: 0.1
      early: true
    validation_batches: 12
    cache_gigabytes: 6.0
