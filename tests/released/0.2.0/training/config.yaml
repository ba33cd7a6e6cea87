# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: false
  callbacks: null
  fast_dev_run: false
  max_epochs: -1
  min_epochs: null
  max_steps: 2
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: 500
  check_val_every_n_epoch: null
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: false
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 5.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: training
  enable_autolog_hparams: true
  model_registry: null
model:
  extractor:
    class_path: torchive.OGIVEExtractor
    init_args:
      iterations: 2
      step: implicit
      step_size: null
      learn_step_size: false
      score: sparse
      threshold: 0.1
      switch_period: 10
      reference_channel: 0
      pilot_network:
        class_path: torchive.pilots.network.PilotNetwork
        init_args:
          bands: 8
          width: 8
          band_width: 4
          dilations:
          - 1
          - 2
          - 5
      pilot_period: null
      wiener: false
      stft:
        sample_rate: 8000
        window: 0.256
        hop: 0.064
      adaptations: 0
  pretrained: null
  loss: null
  optimizer: null
  learning_rate: 0.002
  warmup_steps: 1
  weight_decay: 0.01
  examples: 3
  postfilter:
    class_path: torchive.PostFilter
    init_args:
      blocks: 1
      width: 4
      band_width: 2
  pretrained_postfilter: null
  freeze_extractor: false
  bypass: 0.0
data:
  class_path: torchive.training.MixingDataModule
  init_args:
    speech: null
    noise: null
    responses: null
    rooms:
      count: 2
      t60:
      - 0.2
      - 0.3
      aperture:
      - 0.04
      - 0.4
      distance:
      - 0.4
      - 3.0
      separation: 20.0
      stops: 0
    scenes:
      kinds:
        noise: 0.42
        talker: 0.55
        clean: 0.03
      guidance:
        none: 0.55
        activity: 0.25
        signal: 0.15
        both: 0.05
      snr:
      - -5.0
      - 10.0
      talker_snr:
      - 5.0
      - 25.0
      clean_snr:
      - 20.0
      - 40.0
      sensor_snr:
      - 30.0
      - 50.0
      unguided_sir:
      - 2.0
      - 10.0
      guided_sir:
      - -6.0
      - 6.0
      leak:
      - -25.0
      - -3.0
      level:
      - -45.0
      - -20.0
      microphone_gain: 3.0
      partial_overlap: 0.15
      synthetic_noise: 0.15
      babble: 0.05
      babble_snr:
      - 0.0
      - 12.0
      motion:
        still: 1.0
      neighbour: 0.0
      self_noise: 0.0
      self_noise_snr:
      - 5.0
      - 30.0
      microphone_colour: 0.0
      scattered: 0.0
      faults: 0.0
      dereverberated: 0.0
      faint_words: 0.0
      wind: 0.0
      wind_snr:
      - -15.0
      - 5.0
      music: 0.0
      least_pause: 0.0
    seconds: 1.0
    batch_size: 1
    microphones:
      '2': 1.0
    sample_rates:
      '8000': 1.0
    validation_share: 0.05
    validation_batches: 1
    seed: 0
    workers: 0
    cache_gigabytes: 2.0
    cache_dir: rooms
    measured_share: 1.0
    durations: null
    gate_speech: false
version: 1
ckpt_path: null
checkpoint_seconds: 60.0
