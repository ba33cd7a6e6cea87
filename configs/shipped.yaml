# A stage of the shipped pilot's training, on one CPU core. docs/model-card.md lists the stages.
#   torchive train --config configs/shipped.yaml --data.speech '[SPEECH, MORE_SPEECH]' \
#       --data.noise '[NOISE, MORE_NOISE]' --data.responses ROOMS
version: 1
trainer:
  default_root_dir: runs/shipped
  accelerator: cpu
  max_time: "00:01:00:00"  # days:hours:minutes:seconds
  val_check_interval: 3000
  gradient_clip_val: 5.0
model:
  pretrained: shipped
  extractor:
    class_path: torchive.OGIVEExtractor
    init_args:
      iterations: 8
      score: gauss
      step_size: 100.0
      learn_step_size: true
      pilot_period: 2
      wiener: true
      adaptations: 2
      pilot_network:
        class_path: torchive.pilots.network.PilotNetwork
        init_args:
          width: 160
      stft:
        sample_rate: 16000
  loss:
    class_path: torchive.training.SNRLoss
    init_args:
      cap: 35.0
  optimizer:
    class_path: pytorch_optimizer.SOAP
    init_args:
      betas: [0.9, 0.98]
      precondition_frequency: 30
  learning_rate: 0.0007
  warmup_steps: 50
data:
  class_path: torchive.training.MixingDataModule
  init_args:
    speech: [data/speech/train, data/speech/more]
    noise: [data/noise/train, data/noise/more]
    responses: data/rooms-train
    measured_share: 0.4
    gate_speech: true
    seconds: 6.0
    batch_size: 4
    durations: {2.0: 1.0, 6.0: 2.0, 12.0: 4.0, 20.0: 1.2}
    sample_rates: {8000: 3, 16000: 1}
    microphones: {2: 4, 3: 1.5, 4: 5, 5: 0.5, 6: 1, 7: 0.5, 8: 3}
    rooms:
      count: 400
      t60: [0.15, 0.9]
      separation: 15.0
      stops: 48
    scenes:
      kinds: {noise: 0.38, talker: 0.49, clean: 0.04, babble: 0.09}
      guidance: {none: 0.52, activity: 0.32, signal: 0.12, both: 0.04}
      motion: {still: 0.6, sway: 0.08, walk: 0.32}
      snr: [-5.0, 10.0]
      clean_snr: [15.0, 45.0]
      sensor_snr: [30.0, 60.0]
      unguided_sir: [2.0, 9.0]
      partial_overlap: 0.25
      neighbour: 0.35
      self_noise: 0.2
      microphone_colour: 3.0
      scattered: 0.08
      faults: 0.05
      dereverberated: 0.25
      faint_words: 0.12
      wind: 0.18
      wind_snr: [-17.0, 0.0]
      music: 0.05
      least_pause: 0.03
    validation_batches: 24
    cache_gigabytes: 9.0
