"""A training step of each network: its time, its profile, and its time under torch.compile."""

import argparse
import copy
import time
import warnings

import torch
from common import configured, describe_machine, medians
from speed import training
from torch.profiler import profile

from hypnotorch.cli.process import keep_freed_memory

# The batch, the epochs of a sequence, and the channels. U-Sleep's and SleePyCo's are smaller
# than their recipes', and a sample of SleePyCo's is ten epochs long.
BATCHES = {
    "chambon": (64, 1, 2),
    "sleepstager": (64, 1, 3),
    "sincshallownet": (64, 1, 2),
    "deepsleepnet": (10, 25, 1),
    "tinysleepnet": (15, 20, 1),
    "sleeptransformer": (32, 21, 1),
    "seqsleepnet": (32, 20, 1),
    "sleepyco": (8, 1, 1),
    "robustsleepnet": (32, 21, 2),
    "usleep": (8, 35, 2),
}


def measure(name: str, compiles: bool) -> None:
    network = configured(name, BATCHES[name][2])[0]
    x = torch.randn(*BATCHES[name], network.n_times)
    step = training(network, x, fused=True)
    print(f"{name}: {1000 * medians(step, repeats=3)[0]:,.0f} ms", flush=True)
    with profile() as profiler:
        step()
    shares = {event.key: event.self_cpu_time_total for event in profiler.key_averages()}
    for key in sorted(shares, key=shares.__getitem__, reverse=True)[:4]:
        print(f"  {shares[key] / sum(shares.values()):.0%} {key}")
    if compiles:
        twin = copy.deepcopy(network)
        twin.compile()
        compiled, began = training(twin, x, fused=True), time.perf_counter()
        compiled()
        waited = time.perf_counter() - began
        plain, quick = medians(step, compiled, repeats=3)
        print(
            f"  compiled in {waited:.0f} s: {1000 * quick:,.0f} ms, {plain / quick:.2f}× as quick"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(BATCHES))
    parser.add_argument("--compile", action="store_true", help="it needs a C++ compiler")
    arguments = parser.parse_args()
    keep_freed_memory()
    print(describe_machine())
    for model in arguments.models:
        measure(model, arguments.compile)
