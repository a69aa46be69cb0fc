"""Check `from_braindecode` against braindecode itself, in the `make peers` environment.

With --record DATA, also rewrite the fixtures that let the tests do without the peers.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import braindecode.models as theirs
import numpy as np
import torch
from torch import nn

from hypnotorch.evaluation.scores import finite_or_none
from hypnotorch.io.hypnograms import read_hypnogram
from hypnotorch.models import from_braindecode

FIXTURES = Path(__file__).parent.parent / "tests" / "fixtures"
TOLERANCE = 1e-4
NARROW_PATHS = {f"{path}_n_filters_{n}": 3 for path in ("small", "large") for n in (1, 2)}
FULL: list[tuple[str, dict[str, Any]]] = [
    ("SleepStagerChambon2018", {"n_chans": 1}),
    ("SleepStagerChambon2018", {"n_chans": 3, "apply_batch_norm": True, "sfreq": 128}),
    ("DeepSleepNet", {"n_chans": 1}),
    ("DeepSleepNet", {"n_chans": 2, "bilstm_hidden_size": 64}),
    ("USleep", {"sfreq": 128}),
    ("USleep", {"n_chans": 1, "depth": 5, "n_time_filters": 4, "complexity_factor": 2.5}),
    ("USleep", {"with_skip_connection": False, "depth": 4, "sfreq": 128}),
    ("SincShallowNet", {}),
    ("SincShallowNet", {"padding": "valid", "sfreq": 64, "first_freq": 5.5, "n_chans": 3}),
]
SMALL: list[tuple[str, dict[str, Any]]] = [
    ("SleepStagerChambon2018", {"apply_batch_norm": True, "n_conv_chs": 3}),
    ("DeepSleepNet", {"bilstm_hidden_size": 3, **NARROW_PATHS}),
    ("USleep", {"depth": 4, "n_time_filters": 3}),
    ("SincShallowNet", {"num_time_filters": 3, "pool_stride": 100}),
]
HYPNOGRAMS = [
    "hypnograms/hmc/SN001_sleepscoring.edf",
    "hypnograms/profusion-xml/learn-nsrr01.xml",
    "hypnograms/remlogic/nfle1.txt",
    "nights/ucddb022-Hypnogram.edf",
    "sleep-edf/hypnograms/SC4002EC-Hypnogram.edf",
    "sleep-edf/hypnograms/ST7221JA-Hypnogram.edf",
]


@torch.no_grad()
def example(name: str, changes: dict[str, Any]) -> tuple[Any, torch.Tensor]:
    """Return a network whose batch norms have seen data and are far from the identity."""
    torch.manual_seed(0)
    sizes = {"n_chans": 2, "n_outputs": 5, "sfreq": 100} | changes
    module = getattr(theirs, name)(n_times=30 * sizes["sfreq"], **sizes)
    x = (torch.randn(3, sizes["n_chans"], module.n_times) * 2 + 0.5).half().float()
    for layer in module.modules():
        if hasattr(layer, "running_var"):
            layer.weight.uniform_(0.5, 1.5).mul_(torch.randn_like(layer.weight).sign())
            layer.bias.normal_(0, 0.3)
    for _ in range(10):
        module(x)
    return module.eval(), x


def layout(module: nn.Module) -> dict[str, Any]:
    if type(module).__module__.startswith("torch") and not list(module.children()):
        return {"layer": repr(module)}
    names = [name for name in vars(module) if not name.startswith("_")]
    names += ["n_chans", "n_outputs", "n_times", "sfreq"]
    values = {name: getattr(module, name, None) for name in names}
    own = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
    return {
        "class": type(module).__name__,
        "attributes": {k: v for k, v in values.items() if isinstance(v, int | float | str | list)},
        "tensors": {name: list(tensor.shape) for name, tensor in own},
        "children": {name: layout(child) for name, child in module.named_children()},
    }


@torch.no_grad()
def record(data: Path) -> None:
    import yasa

    layouts, arrays = {}, {}
    for name, changes in SMALL:
        module, x = example(name, changes)
        layouts[name] = layout(module)
        tensors = module.state_dict() | {"x": x[:1].half(), "logits": module(x[:1])}
        arrays |= {f"{name}/{key}": value.numpy() for key, value in tensors.items()}
    (FIXTURES / "braindecode_layouts.json").write_text(json.dumps(layouts) + "\n")
    np.savez_compressed(FIXTURES / "braindecode_outputs.npz", **arrays)
    labels = np.array(["WAKE", "N1", "N2", "N3", "REM", "UNS"])
    statistics = {
        name: yasa.Hypnogram(labels[read_hypnogram(data / name).stages].tolist()).sleep_statistics()
        for name in HYPNOGRAMS
    }
    (FIXTURES / "yasa_statistics.json").write_text(json.dumps(statistics, indent=1, default=float))
    record_transitions(data)


def record_transitions(data: Path) -> None:
    import yasa

    found = {}
    for name in HYPNOGRAMS:
        stages = read_hypnogram(data / name).stages.astype(int)
        statistics = yasa.sleep_statistics(stages, 1 / 30)
        counts = yasa.transition_matrix(stages)[0].reindex(range(5), columns=range(5), fill_value=0)
        periods = yasa.hypno_find_periods(stages > 0, 1 / 30, threshold="10min")
        found[name] = {
            "latencies": [
                finite_or_none(statistics[f"Lat_{s}"]) for s in ("N1", "N2", "N3", "REM")
            ],
            "transitions": counts.to_numpy().tolist(),
            "persistent_sleep": float(periods[periods["values"]]["start"].iloc[0] / 2),
        }
    (FIXTURES / "yasa_transitions.json").write_text(json.dumps(found) + "\n")


@torch.no_grad()
def check() -> bool:
    worst = 0.0
    for name, changes in FULL:
        module, x = example(name, changes)
        ours = from_braindecode(module)
        error = (ours(x) - module(x)).abs().max().item()
        if name == "USleep":
            error = max(error, (ours(x[None]) - module(x[None]).mT).abs().max().item())
        print(f"{error:8.1e}  {name} {changes}")
        worst = max(worst, error if np.isfinite(error) else np.inf)
    return worst < TOLERANCE


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", type=Path, metavar="DATA", help="the folder of real recordings")
    if data := parser.parse_args().record:
        record(data)
    sys.exit(0 if check() else f"Logits differ by more than {TOLERANCE}.")
