#!/usr/bin/env bash
# Run each published-figure experiment, and print our scores beside the published ones.
# Usage: reproduce.sh FOLDS [OVERRIDE ...], where the paper's FOLDS for DeepSleepNet is 20.
set -euo pipefail
hypnotorch=${HYPNOTORCH:-hypnotorch}
folds=$1
shift
out=logs/reproduce/$(date +%Y-%m-%d_%H-%M-%S)

for experiment in relative_positioning_example sleepstager_sleep_edf_78; do
  "$hypnotorch" train "experiment=$experiment" "hydra.run.dir=$out/$experiment" "$@"
done
"$hypnotorch" train -m experiment=deepsleepnet_sleep_edf_20 "hydra.sweep.dir=$out/deepsleepnet" \
  "data.split.folds=$folds" "data.split.fold=range($folds)" "$@"
"$hypnotorch" evaluate robustsleepnet-no-sleep-edf experiment=robustsleepnet_sleep_edf \
  "hydra.run.dir=$out/robustsleepnet" "$@"
ten=$((folds < 10 ? folds : 10))
"$hypnotorch" train -m experiment=robustsleepnet_fine_tuned_sleep_edf_78 "hydra.sweep.dir=$out/fine-tuned" \
  "data.split.folds=$ten" "data.split.fold=range($ten)" "$@"
"$hypnotorch" compare "$out" --out "$out/comparison"
