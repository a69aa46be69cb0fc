# The defaults below are overlaid by each group in turn, and then by the command line.
defaults:
  - _self_
  - data: sleep_edf_78
  - model: sleepstager
  - trainer: default
  - ssl: none
  - logger: csv
  - experiment: null
  - override hydra/job_logging: none

seed: 0  # weights, sampling and label budgets; the split has a seed of its own
resume: null  # the folder of a run to go on with
init: null  # a published or exported model to fine-tune, which brings its recipe
objective: loss  # the validation score that a hyperparameter search optimises
network: null  # your own class, where an exported model, init or ssl.encoder is built from one
published: null  # an experiment's published scores, which `compare` shows beside ours
callbacks: {}  # NAME: {_target_: a Lightning callback, and its arguments}; made anew for each phase

data:
  root: null  # for data=folder, a list makes a cohort of each folder
  cache_dir: data/cache
  stages: 5  # or 4 (W Light Deep R), 3 (W NREM R), 2 (W Sleep)
  epoch_seconds: 30  # the length of an epoch; rodents are usually scored in 4
  species: human  # or rodent, other: these skip the checks that are about human nights
  subjects: null  # names or numbers; null takes all
  nights: null  # night numbers in Sleep-EDF names; null takes all
  channels: null  # null lets the model choose; an inner list gives alternatives
  common_channels: false  # let it choose only among those that every recording has
  reference: auto  # the opposite mastoid; or none, average, or a list of labels
  exclude: []  # channels or electrodes that are never read
  keep_bad_leads: false  # read those that are marked as bad, or found to be
  in_bed: false  # keep only what lies between lights off and lights on
  wake_margin_minutes: null  # scored wake kept before and after sleep; null keeps all
  hypnogram:  # only for files that are unclear without them
    stage_column: null
    stage_map: null
    epoch_seconds: null  # in the files, if that is neither 30 nor data.epoch_seconds
    offset: null  # seconds from the start of the recording
  split:
    val: 0.2  # a fraction of the subjects, or a list of them
    test: 0.2
    folds: null  # with folds, `fold` chooses the test subjects
    fold: 0
    seed: 0  # apart from `seed`, so that seeds and models share their test subjects
  labels_per_class: null
  batch_size: null  # for each device; null follows the recipe
  num_workers: null  # null: up to 4 on CUDA, and none elsewhere
  prepare_jobs: null  # nights prepared at once; null is one for each core, up to 8, or 1 for days
  skip_unreadable: false

# What a model's own file leaves unsaid.
model:
  name: null  # null: the name of that file
  channels: [EEG Fpz-Cz, EEG Pz-Oz]  # preferred; others of the same kind stand in
  channel_pairs: false  # read one EEG and one EOG at a time, and let all pairs vote
  preprocessing:
    sfreq: 100  # Hz
    l_freq: null  # Hz
    h_freq: 30  # Hz
    ica: false
    ica_threshold: 0.6  # correlation with the EOG above which a component is removed
    normalize: epoch  # epoch (z-score), recording (median and IQR), median (µV less it) or null
    clip_iqr: null
    scale_emg: true  # by recording even under `epoch`, which would erase the muscle tone
    flat_microvolts: null  # an epoch of EEG or EOG that spans less counts as flat
  pretrain: null  # a phase like `train`, for the epoch encoder under a temporary classifier
  train:
    sampling: epochs  # or oversampled, sequences, balanced_sequences, consecutive_sequences
    sequence_length: 1  # epochs
    sequence_step: null  # for `sequences`: epochs between their starts; null is no overlap
    batch_size: 64
    class_weights: true  # true weights each stage by its rarity; or give weights, like {N1: 1.5}
    cohort_balance: 0  # 0 draws cohorts by their size, and 1 evenly
    augment: false  # U-Sleep's two augmentations
    augmentations: []  # each a _target_, such as hypnotorch.data.augmentations.SignFlip
    loss: null  # a _target_; null is cross-entropy
    sum_over_sequence: false
    first_layer_l2: 0
    optimizer:
      _target_: torch.optim.Adam
      lr: 1.0e-3
    scheduler: null  # a _target_, with `interval: step` to go by step; it replaces `plateau`
    encoder_lr: null  # a rate of its own for the epoch encoder
    gradient_clip: null  # on the global norm
    max_epochs: 100
    monitor: loss  # the validation score that picks the best weights
    patience: 10  # passes without a better score before stopping
    plateau: null
    reestimate_norms: false  # batch-norm statistics, with dropout off, before validation and export
  fine_tune: null  # what differs from `train` when the run starts from a trained model

# What a task's own file leaves unsaid.
ssl:
  name: null  # null: the name of that file
  _target_: null  # the class of a pretext task
  encoder: null  # RUN/model, for linear_probe and fine_tune
  probe_c: 1.0  # the inverse of the probe's L2 strength
  samples_per_recording: 2000
  batch_size: 256
  augmentations: []
  loss: null
  optimizer:
    _target_: torch.optim.Adam
    lr: 5.0e-4
  scheduler: null
  max_epochs: 50
  patience: 10
  reestimate_norms: false

hydra:
  run:
    dir: logs/runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: logs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
  output_subdir: null  # A run writes its own, resolved config.yaml.
  job:
    name: hypnotorch
    chdir: false
  help:
    template: |
      Usage: hypnotorch train [-m] [GROUP=OPTION ...] [KEY=VALUE ...]
             hypnotorch prepare [GROUP=OPTION ...] [KEY=VALUE ...]
             hypnotorch evaluate MODEL [GROUP=OPTION ...] [KEY=VALUE ...]

      Groups:
      $APP_CONFIG_GROUPS
      -m sweeps over comma-separated values, and --config-dir adds a folder of your own configs.

      Keys:
      $CONFIG
