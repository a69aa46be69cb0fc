"""Try every class of braindecode on 30 s epochs: a training step, an embedding and a reload."""

import sys
import warnings

import torch

from hypnotorch import HypnotorchError
from hypnotorch.networks import BraindecodeModel, Network
from hypnotorch.networks.braindecode import braindecode_classes


def try_class(name: str) -> str:
    faults = []
    for n_chans, sfreq in ((1, 100), (2, 100), (4, 200)):
        electrodes = ["F3", "F4", "C3", "C4"] if n_chans == 4 else None
        try:
            network = BraindecodeModel(
                name, electrodes, n_chans=n_chans, sfreq=sfreq, n_times=30 * sfreq
            )
        except HypnotorchError as error:
            faults.append(str(error))
            continue
        x = torch.randn(2, n_chans, 30 * sfreq)
        network(x).square().mean().backward()
        assert all(p.grad.isfinite().all() for p in network.trained_parameters())
        twin = Network.from_config(network.get_config()).eval()
        twin.load_state_dict(network.state_dict())
        with torch.no_grad():
            torch.testing.assert_close(twin(x), network.eval()(x))
            size = network.encode(x).shape[1] if network.n_embedding else None
        return f"works with {n_chans} at {sfreq} Hz, embedding {size}"
    return f"refused: {faults[-1]}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or sorted(braindecode_classes()):
        try:
            print(f"{name}: {try_class(name)}", flush=True)
        except Exception as error:
            print(f"{name}: FAILS: {error!r}", flush=True)
