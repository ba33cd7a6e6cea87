# A stage of the shipped post-filter's training, on one CPU core, behind the frozen shipped pilot.
# It takes the data as configs/shipped.yaml does. Give each stage a new --data.seed. On a CPU that
# has bfloat16, add --trainer.precision bf16-mixed.
version: 1
trainer:
  default_root_dir: runs/postfilter
  accelerator: cpu
  max_time: "00:01:00:00"  # days:hours:minutes:seconds
  val_check_interval: 3000
  gradient_clip_val: 5.0
model:
  pretrained: shipped
  freeze_extractor: true
  bypass: 0.4
  pretrained_postfilter: shipped
  loss:
    class_path: torchive.training.SpectralLoss
    init_args:
      waveform: 1.0
  optimizer:
    class_path: pytorch_optimizer.SOAP
    init_args:
      betas: [0.9, 0.98]
      precondition_frequency: 30
  learning_rate: 0.0008
  warmup_steps: 50
data:
  class_path: torchive.training.MixingDataModule
  init_args:
    speech: [data/speech/train, data/speech/more]
    noise: [data/noise/train, data/noise/more]
    responses: data/rooms-train
    measured_share: 0.4
    gate_speech: true
    seconds: 4.0
    batch_size: 4
    durations: {2.0: 1.0, 4.0: 2.0, 8.0: 2.5}
    sample_rates: {8000: 1, 16000: 20}
    microphones: {2: 6, 3: 2, 4: 4, 6: 0.5, 8: 1}
    rooms:
      count: 400
      t60: [0.15, 0.9]
      separation: 15.0
      stops: 48
    scenes:
      kinds: {noise: 0.45, talker: 0.3, clean: 0.08, babble: 0.15, nobody: 0.02}
      guidance: {none: 0.78, activity: 0.05, signal: 0.17}
      motion: {still: 0.7, sway: 0.2, walk: 0.1}
      snr: [-5.0, 20.0]
      clean_snr: [15.0, 45.0]
      sensor_snr: [30.0, 60.0]
      unguided_sir: [3.0, 10.0]
      partial_overlap: 0.25
      neighbour: 0.2
      self_noise: 0.35
      microphone_colour: 3.0
      scattered: 0.08
      faults: 0.05
      dereverberated: 0.5
      faint_words: 0.15
      wind: 0.08
      music: 0.05
      least_pause: 0.03
      whispers: 0.13
      song: 0.12
      lone_words: 0.2
    validation_batches: 12
    cache_gigabytes: 9.0
