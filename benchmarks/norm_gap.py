"""Does a model score its own training nights better once its batch norms are estimated again?

Usage: norm_gap.py RUN ...
"""

import sys
from pathlib import Path

from lightning import Trainer

import hypnotorch
from hypnotorch.data import Nights
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tasks import batch_norms
from hypnotorch.terminal import print_table


def gap(folder: Path) -> list[str]:
    own = [o for o in RunFolder(folder).record["overrides"] if o.startswith("data")]
    module, data = hypnotorch.build(f"init={folder}", *own)
    nights = data.with_sampling(Nights()).train_dataloader()
    trainer = Trainer(logger=False, enable_progress_bar=False)

    def kappa() -> str:
        return f"{trainer.test(module, nights, verbose=False)[0]['test/kappa']:.3f}"

    exported = kappa()
    batch_norms.reestimate(module, data.fixed_sample())
    return [str(folder), exported, kappa()]


if __name__ == "__main__":
    print_table(["Run", "κ as exported", "κ after"], [gap(Path(run)) for run in sys.argv[1:]])
