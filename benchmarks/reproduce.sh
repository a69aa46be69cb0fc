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
for model in deepsleepnet tinysleepnet; do
  "$hypnotorch" train -m "experiment=${model}_sleep_edf_20" "hydra.sweep.dir=$out/$model" \
    "data.split.folds=$folds" "data.split.fold=range($folds)" "$@"
done
"$hypnotorch" evaluate robustsleepnet-no-sleep-edf experiment=robustsleepnet_sleep_edf \
  "hydra.run.dir=$out/robustsleepnet" "$@"
ten=$((folds < 10 ? folds : 10))
for model in robustsleepnet_fine_tuned sleeptransformer; do
  "$hypnotorch" train -m "experiment=${model}_sleep_edf_78" "hydra.sweep.dir=$out/$model" \
    "data.split.folds=$ten" "data.split.fold=range($ten)" "$@"
done
"$hypnotorch" compare "$out" --out "$out/comparison"
