"""Does a model score its own training nights better once its batch norms are estimated again?

Usage: norm_gap.py RUN ...
"""

import sys
from pathlib import Path

from hypnotorch.evaluation.splits import predict_split

import hypnotorch
from hypnotorch.evaluation.metrics import score_nights
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tasks import batch_norms
from hypnotorch.terminal import print_table


def gap(folder: Path) -> list[str]:
    own = [o for o in RunFolder(folder).record["overrides"] if o.startswith("data")]
    task, _ = hypnotorch.build(f"init={folder}", *own)

    def kappa() -> str:
        return f"{score_nights(predict_split(task.network, task.data, 'train'))['kappa']:.3f}"

    exported = kappa()
    batch_norms.reestimate(task, batch_norms.fixed_sample(task.windows, task.sampler))
    return [str(folder), exported, kappa()]


if __name__ == "__main__":
    print_table(["Run", "κ as exported", "κ after"], [gap(Path(run)) for run in sys.argv[1:]])
