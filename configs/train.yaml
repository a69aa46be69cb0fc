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

seed: 0  # the seed of the weights, the sampling and the label budget
resume: null  # the folder of a run to resume
init: null  # a published or exported model to fine-tune, which brings its recipe
objective: loss  # the validation score that a hyperparameter search optimises
network: null  # your own class, where an exported model, init or ssl.encoder is built from one
published: null  # an experiment's published scores, which `compare` shows beside ours
callbacks: {}  # NAME: {_target_: a Lightning callback, and its arguments}; made anew for each phase

data:
  root: null  # the folder of recordings; for data=folder, a list makes a cohort of each
  cache_dir: data/cache  # where preprocessed nights are stored
  stages: 5  # 5, 4 (W Light Deep R), 3 (W NREM R) or 2 (W Sleep)
  epoch_seconds: 30  # the length of an epoch; rodents are usually scored in 4
  species: human  # human, rodent or other; the last two skip the checks of human nights
  subjects: null  # the subjects to use, by name or number; null takes all
  nights: null  # night numbers in Sleep-EDF names; null takes all
  channels: null  # the channels to read; null lets the model choose, and an inner list gives alternatives
  common_channels: false  # let the model choose only among channels that every recording has
  reference: auto  # auto (the opposite mastoid), none, average, or a list of labels
  exclude: []  # channels or electrodes that are never read
  keep_bad_leads: false  # read leads that are marked as bad, or found to be
  in_bed: false  # keep only what lies between lights off and lights on
  wake_margin_minutes: null  # scored wake kept before and after sleep; null keeps all
  hypnogram:  # only for files that are unclear without them
    stage_column: null  # the column, sheet or scorer with the stages
    stage_map: null  # the stage of each unclear label, like '5=W,4=R'
    epoch_seconds: null  # the length of the files' epochs, if it is neither 30 nor data.epoch_seconds
    offset: null  # seconds from the start of the recording to that of the hypnogram
  split:
    val: 0.2  # a fraction of the subjects, or a list of them
    test: 0.2  # a fraction of the subjects, or a list of them
    folds: null  # the number of folds, of which `fold` is tested
    fold: 0  # counted from 0
    seed: 0  # the seed of the split, so that seeds and models share their test subjects
    file: null  # a table with the columns subject and split, or subject and fold
  covariates: []  # the manifest's columns that each batch carries, like [age]
  subgroups: []  # the columns by which the test scores are also split, like [sex,age]
  soft_labels: false  # train on each stage's share of the scorers' votes
  teacher: null  # a model whose probabilities label the training epochs that have no stage
  labels_per_class: null  # train on only this many labels of each stage
  batch_size: null  # the batch on each device; null follows the model's recipe
  num_workers: null  # null: up to 4 on CUDA under Linux, and none elsewhere
  prepare_jobs: null  # nights prepared at once; null is one for each core, up to 8, or 1 for days
  skip_unreadable: false  # continue without a file that cannot be read

# What a model's own file leaves unsaid.
model:
  name: null  # null: the name of that file
  channels: [EEG Fpz-Cz, EEG Pz-Oz]  # the preferred channels; others of the same kind stand in
  channel_pairs: false  # read one EEG and one EOG at a time, and let all pairs vote
  preprocessing:
    sfreq: 100  # the rate to resample to, in Hz
    l_freq: null  # the high-pass filter's edge, in Hz
    h_freq: 30  # the low-pass filter's edge, in Hz
    ica: false  # remove eye components from the EEG
    ica_threshold: 0.6  # correlation with the EOG above which a component is removed
    normalize: epoch  # epoch (z-score), recording (median and IQR), median (µV less it) or null
    clip_iqr: null  # under normalize=recording, the limit in interquartile ranges
    scale_emg: true  # scale EMG by recording even under normalize=epoch, which keeps its tone
    flat_microvolts: null  # an epoch of EEG or EOG that spans less counts as flat
  pretrain: null  # a phase like `train`, for the epoch encoder under a temporary classifier
  train:
    _target_: null  # a subclass of StagingModule; further keys are its arguments
    sampling: epochs  # epochs, oversampled, sequences, balanced_sequences, consecutive_sequences or a _target_
    sequence_length: 1  # epochs in a training sequence
    sequence_step: null  # for `sequences`: epochs between their starts; null is no overlap
    batch_size: 64  # epochs or sequences in a batch
    class_weights: true  # true weights each stage by its rarity; or give weights, like {N1: 1.5}
    cohort_balance: 0  # 0 draws cohorts by their size, and 1 evenly
    augment: false  # U-Sleep's two augmentations
    augmentations: []  # each a _target_, such as hypnotorch.data.augmentations.SignFlip
    loss: null  # a _target_; null is cross-entropy
    sum_over_sequence: false  # sum the loss over a sequence's epochs, in place of the mean
    first_layer_l2: 0  # an L2 penalty on the network's first convolutions
    optimizer:
      _target_: torch.optim.Adam  # the class of the optimiser
      lr: 1.0e-3  # the learning rate
    scheduler: null  # a _target_, with `interval: step` to go by step; it replaces `plateau`
    freeze_encoder: false  # keep the epoch encoder as it is, with its batch norms
    encoder_lr: null  # a rate of its own for the epoch encoder
    gradient_clip: null  # the limit of the gradient's norm
    max_epochs: 100  # passes over the training data
    monitor: loss  # the score under val/ that picks the best weights
    patience: 10  # passes without a better score before stopping
    plateau: null  # {factor, patience}: lower the rate when the score stalls
    reestimate_norms: false  # measure the batch norms' statistics again without dropout, before validation and export
  fine_tune: null  # what differs from `train` when the run starts from a trained model

# What a task's own file leaves unsaid.
ssl:
  name: null  # null: the name of that file
  _target_: null  # a subclass of PretextModule; further keys go to it or to its sampling
  sampling: epochs  # epochs, pairs, triples, stretches or a _target_
  encoder: null  # RUN/model, for linear_probe and fine_tune
  probe_c: 1.0  # the inverse of the probe's L2 strength
  samples_per_recording: 2000  # drawn for the pretext task in each pass
  batch_size: 256  # samples in a batch
  augmentations: []  # as under model.train
  loss: null  # a _target_; null is cross-entropy
  optimizer:
    _target_: torch.optim.Adam  # the class of the optimiser
    lr: 5.0e-4  # the learning rate
  scheduler: null  # as under model.train
  max_epochs: 50  # passes of the pretext task
  patience: 10  # passes without a better loss before stopping
  reestimate_norms: false  # as under model.train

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

      Groups:
      $APP_CONFIG_GROUPS
      -m sweeps over comma-separated values, and --config-dir adds a folder of your own configs.

      Keys:
      $CONFIG
