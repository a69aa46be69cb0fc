"""Does a model score its own training nights better once its batch norms are estimated again?

Usage: norm_gap.py RUN ...
"""

import sys
from pathlib import Path

import hypnotorch
from hypnotorch.evaluation.metrics import score_nights
from hypnotorch.evaluation.runs import read_run
from hypnotorch.evaluation.testing import predict
from hypnotorch.tasks import norms
from hypnotorch.terminal import print_table


def gap(folder: Path) -> list[str]:
    own = [o for o in read_run(folder).record["overrides"] if o.startswith("data")]
    task, _ = hypnotorch.build(f"init={folder}", *own)

    def kappa() -> str:
        return f"{score_nights(predict(task.network, task.data, 'train'))['kappa']:.3f}"

    exported = kappa()
    norms.reestimate(task, norms.fixed_sample(task.windows, task.sampler))
    return [str(folder), exported, kappa()]


if __name__ == "__main__":
    print_table(["Run", "κ as exported", "κ after"], [gap(Path(run)) for run in sys.argv[1:]])
