"""A refactor must give the same seeded losses and predictions. Never regenerate the records."""

import numpy as np
import pytest
from helpers import FIXTURES, read_json
from seeded_runs import RUNS, numbers

RECORDED = {
    name: record
    for path in FIXTURES.glob("seeded_runs*.json")
    for name, record in read_json(path).items()
}
# In each chain, the later runs load the first.
_CHAINS = [
    ["relative_positioning", "linear_probe", "fine_tune"],
    ["robustsleepnet", "init"],
    ["chambon", "init_coarser"],
]
_ALONE = [[name] for name in RUNS if not any(name in chain for chain in _CHAINS)]


@pytest.mark.slow
@pytest.mark.parametrize("names", _CHAINS + _ALONE, ids=str)
def test_losses_and_predictions_are_as_recorded(cli, small, monkeypatch, names):
    if names == ["sleeptransformer"]:  # Its fast path draws other dropout masks.
        monkeypatch.setenv("HYPNOTORCH_FAST", "0")
    for name in names:
        cli("train", *small, *RUNS[name], "trainer.max_epochs=2", f"hydra.run.dir={name}")
        found = numbers(name)
        # Another CPU rounds otherwise. Another seed moves both by a tenth or more.
        np.testing.assert_allclose(found["losses"], RECORDED[name]["losses"], rtol=2e-3)
        np.testing.assert_allclose(
            found["probabilities"], RECORDED[name]["probabilities"], atol=1e-2
        )
