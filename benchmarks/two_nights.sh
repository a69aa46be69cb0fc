#!/usr/bin/env bash
# The figures in docs/results.md and docs/self-supervision.md: each night against the other.
# Usage: two_nights.sh models|ssl FOLDER_WITH_THE_TWO_NIGHTS
set -euo pipefail
export OMP_NUM_THREADS=1  # The thread count changes the rounding, and so the figures.
out=logs/two-nights/$1
data=(data=folder "data.root=$2" 'data.split.val=[]')
both='data.split.test=[ucddb018],[ucddb022]'
budgets=data.labels_per_class=1,10,100,null

sweep() { hypnotorch train -m "${data[@]}" "hydra.sweep.dir=$out/$1" "${@:2}"; }

if [ "$1" = models ]; then
  sweep chambon model=chambon "$both" seed=0,1,2 trainer.max_epochs=30
  sweep chambon-as-braindecode model=chambon "$both" seed=0,1,2 trainer.max_epochs=30 \
    model.net.batch_norm=true model.preprocessing.l_freq=0.5
  sweep usleep model=usleep "$both" trainer.max_epochs=100
  sweep deepsleepnet model=deepsleepnet "$both" trainer.max_epochs=15
  sweep sleepstager model=sleepstager "$both" trainer.max_epochs=30
  sweep sincshallownet model=sincshallownet "$both" trainer.max_epochs=15
else
  for night in ucddb018 ucddb022; do
    for seed in 0 1 2; do
      run=("data.split.test=[$night]" "seed=$seed")
      sweep "pretext/$night-$seed" "${run[@]}" ssl=relative_positioning trainer.max_epochs=25
      sweep "probe/$night-$seed" "${run[@]}" ssl=linear_probe "$budgets" \
        "ssl.encoder=$out/pretext/$night-$seed/0/model"
    done
  done
  sweep supervised model=embedder "$both" seed=0,1,2 "$budgets" trainer.max_epochs=50
fi
hypnotorch compare "$out" --out "$out/comparison"
