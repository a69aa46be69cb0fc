import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from hypnotorch.evaluation.metrics import PooledScores


@pytest.mark.filterwarnings("ignore")
@given(
    st.lists(st.integers(-1, 4), min_size=1, max_size=60).filter(lambda y: max(y) >= 0),
    st.integers(1, 9),
    st.integers(0, 99),
)
def test_scores_equal_scikit_learns_whatever_the_batches_and_absent_stages(labels, batch, seed):
    labels = np.array(labels)
    shares = np.random.default_rng(seed).dirichlet(np.ones(5), len(labels))
    pooled = PooledScores()
    for p, y in zip(
        torch.tensor(shares).float().split(batch), torch.tensor(labels).split(batch), strict=True
    ):
        pooled.update(p, y)
    ours, truth, shares = pooled.compute(), labels[labels >= 0], shares[labels >= 0]
    called = shares.argmax(1)
    kappa = metrics.cohen_kappa_score(truth, called)
    expected = {
        "accuracy": metrics.accuracy_score(truth, called),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, called),
        "macro_f1": metrics.f1_score(truth, called, average="macro"),
        "kappa": None if np.isnan(kappa) else kappa,
        "loss": metrics.log_loss(truth, shares, labels=range(5)),
        "n_epochs": len(truth),
    }
    assert {key: ours[key] for key in expected} == pytest.approx(expected, abs=1e-5)
    assert ours["confusion"] == metrics.confusion_matrix(truth, called, labels=range(5)).tolist()
    f1 = metrics.f1_score(truth, called, labels=range(5), average=None, zero_division=0)
    assert [stage["f1"] or 0 for stage in ours["per_stage"].values()] == pytest.approx(f1)
