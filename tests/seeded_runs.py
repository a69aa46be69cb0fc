"""Short seeded runs of every model and `ssl` option, whose numbers a refactor must not change."""

from pathlib import Path

from helpers import NARROW, read_csv

_PRETEXT = ["ssl.samples_per_recording=40", "ssl.batch_size=32"]
_ENCODER = "ssl.encoder=relative_positioning/model"
RUNS = {
    "chambon": ["model=chambon"],
    "context": ["model=chambon", "model.net.context=2", "data.labels_per_class=10"],
    "embedder": ["model=embedder"],
    "sleepstager": ["model=sleepstager", *NARROW["sleepstager"]],
    "sincshallownet": ["model=sincshallownet", *NARROW["sincshallownet"]],
    "usleep": ["model=usleep", *NARROW["usleep"]],
    "deepsleepnet": [
        "model=deepsleepnet",
        *NARROW["deepsleepnet"],
        "model.preprocessing.normalize=null",
        "model.pretrain.reestimate_norms=false",
        "model.train.reestimate_norms=false",
    ],
    "relative_positioning": ["ssl=relative_positioning", *_PRETEXT],
    "temporal_shuffling": ["ssl=temporal_shuffling", *_PRETEXT],
    "linear_probe": ["ssl=linear_probe", _ENCODER],
    "fine_tune": ["ssl=fine_tune", _ENCODER],
    "robustsleepnet": ["model=robustsleepnet", *NARROW["robustsleepnet"]],
    "cpc": ["ssl=cpc", "ssl.samples_per_recording=8"],
    "init": ["init=robustsleepnet/model", *NARROW["robustsleepnet"]],
    "init_coarser": ["init=chambon/model", "data.stages=3"],
    "tinysleepnet": ["model=tinysleepnet", *NARROW["tinysleepnet"]],
    "sleeptransformer": ["model=sleeptransformer", *NARROW["sleeptransformer"]],
}


def numbers(run):
    path = Path(run, "history.csv")
    history = read_csv(path) if path.exists() else []
    return {
        "losses": [float(row[key]) for row in history for key in ("train_loss", "val_loss")],
        "probabilities": [
            [float(value) for key, value in row.items() if key.startswith("p_")]
            for row in read_csv(Path(run, "predictions.csv"))[::16]
        ],
    }
