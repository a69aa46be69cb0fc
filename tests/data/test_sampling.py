from collections import Counter
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn.utils.class_weight import compute_class_weight

from hypnotorch import HypnotorchError
from hypnotorch.data import Pairs, Triples, samplers
from hypnotorch.data.augmentations import USLEEP
from hypnotorch.data.samplers import PADDING
from hypnotorch.data.splits import SplitOptions

SUBJECTS = [f"S{number:02}" for number in range(20)]
cohorts = st.lists(st.lists(st.integers(-1, 4), min_size=1, max_size=40), min_size=1, max_size=4)


def over(nights):
    labels = np.concatenate(nights).astype(np.int8)
    return {
        "labels": labels,
        "bounds": np.cumsum([0, *map(len, nights)]),
        "batch_size": 7,
        "seed": 1,
    }


def drawn(sampler):
    requests = list(sampler)
    assert len(requests) == len(sampler)
    return np.concatenate([r.epochs for r in requests]), np.concatenate(
        [r.labels for r in requests]
    )


def test_both_nights_of_a_subject_fall_in_the_same_split():
    split = SplitOptions().apply(SUBJECTS * 2)
    assert [len(part) for part in split] == [12, 4, 4]
    assert sorted(split.train + split.val + split.test) == SUBJECTS
    assert split == SplitOptions().apply(SUBJECTS[::-1]) != SplitOptions(seed=1).apply(SUBJECTS)


@given(st.integers(4, 20), st.integers(2, 20))
def test_folds_test_each_subject_once_and_validate_on_the_others(count, folds):
    assume(folds <= count)
    splits = [SplitOptions(folds=folds, fold=fold).apply(SUBJECTS[:count]) for fold in range(folds)]
    assert sorted(subject for split in splits for subject in split.test) == SUBJECTS[:count]
    assert all(s.val and sorted(s.train + s.val + s.test) == SUBJECTS[:count] for s in splits)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "none of 2 subjects"),
        ({"test": ["S09"]}, "not among"),
        ({"test": [0], "val": ["s00"]}, "both name S00"),
        ({"folds": 3}, "3 folds"),
    ],
)
def test_an_impossible_split_is_refused(options, cause):
    with pytest.raises(HypnotorchError, match=cause):
        SplitOptions(**options).apply(SUBJECTS[:2])


@given(
    cohorts,
    st.integers(1, 12),
    st.integers(0, 3),
    st.sampled_from(["tiles", "balanced", "context"]),
)
def test_no_sequence_spans_two_recordings(nights, length, epoch, kind):
    shared = over(nights) | {"epoch": epoch}
    assume((shared["labels"] >= 0).any())
    sampler = {
        "tiles": samplers.SequenceSampler(length=length, **shared),
        "balanced": samplers.BalancedSequenceSampler(length=length, **shared),
        "context": samplers.EpochSampler(context=2, **shared),
    }[kind]
    epochs, labels = drawn(sampler)
    for row, own in zip(epochs, labels, strict=True):
        real = row[row != PADDING]
        assert len(set(np.searchsorted(shared["bounds"], real, side="right"))) == 1
        assert set(np.diff(real)) <= ({0, 1} if kind == "context" else {1})
        assert (own >= 0).any() and (own[row == PADDING] == -1).all()
    np.testing.assert_array_equal(labels[labels >= 0], shared["labels"][epochs[labels >= 0]])
    if kind != "balanced":
        assert set(epochs[labels >= 0]) == set(np.flatnonzero(shared["labels"] >= 0))


def test_overlapping_sequences_show_each_inner_epoch_at_evenly_spaced_places():
    epochs, _ = drawn(samplers.SequenceSampler(length=21, step=3, **over([np.zeros(200, int)])))
    assert len({*np.argwhere(epochs == 100)[:, 1] % 3}) == 1
    assert len({*np.argwhere(epochs == 100)[:, 1]}) == 7


def test_ranks_draw_different_epochs_with_the_same_class_balance():
    shared = over([np.repeat([0, 1, 2], [60, 10, 30])])
    halves = [drawn(samplers.EpochSampler(rank=rank, world_size=2, **shared))[0] for rank in (0, 1)]
    assert sorted(np.concatenate(halves).ravel()) == list(range(100))
    for rank in (0, 1):
        _, labels = drawn(samplers.EpochSampler(oversample=True, rank=rank, world_size=2, **shared))
        assert Counter(labels.ravel()) == {0: 30, 1: 30, 2: 30}


def test_usleep_draws_rare_stages_as_often_as_common_ones():
    sampler = samplers.BalancedSequenceSampler(length=1, **over([np.repeat([2, 1], [2970, 30])]))
    assert (drawn(sampler)[1] == 1).mean() == pytest.approx(0.5, abs=0.04)


def test_each_augmentation_strikes_a_tenth_of_the_sequences():
    rng, stretches, channels = np.random.default_rng(0), [], 0
    for _ in range(2000):
        sequence = np.ones((10, 2, 300), np.float32)
        for augmentation in USLEEP:
            augmentation(sequence, rng)
        noisy = (np.abs(sequence) < 0.1).mean(axis=(0, 2))
        channels += noisy.max() == 1
        stretches += [noisy.min()] * bool(noisy.min())
    assert (channels / 2000, len(stretches) / 2000) == pytest.approx((0.1, 0.1), abs=0.02)
    assert min(stretches) < 0.002 and 0.25 < max(stretches) <= 0.33


def test_a_label_budget_is_seeded_exact_and_nested():
    labels = np.repeat([-1, 0, 1, 2], [50, 50, 3, 50]).astype(np.int8)
    few, more = (samplers.keep_labels(labels, count, seed=3) for count in (5, 20))
    assert Counter(few[few >= 0]) == {0: 5, 1: 3, 2: 5}
    assert (more[few >= 0] == few[few >= 0]).all() and (labels[more >= 0] == more[more >= 0]).all()
    assert (few == samplers.keep_labels(labels, 5, seed=3)).all()
    assert (few != samplers.keep_labels(labels, 5, seed=4)).any()


def test_class_weights_are_scikit_learns():
    labels = np.repeat([-1, 0, 2, 4], [9, 50, 30, 5]).astype(np.int8)
    expected = compute_class_weight("balanced", classes=np.array([0, 2, 4]), y=labels[9:])
    assert samplers.class_weights(labels) == pytest.approx(
        [expected[0], 0, expected[1], 0, expected[2]]
    )


stretches = st.lists(st.tuples(st.integers(1, 15), st.integers(0, 25)), min_size=1, max_size=5)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("same", [True, False])
@given(
    st.lists(stretches, min_size=2, max_size=4),
    st.integers(60, 200),
    st.integers(0, 500),
    st.integers(0, 99),
)
def test_pairs_and_triples_obey_the_distances_on_nights_with_gaps(
    size, same, nights, near, extra, seed
):
    far = near + extra
    masks = [np.concatenate([np.repeat([True, False], pair) for pair in night]) for night in nights]
    bounds = np.cumsum([0, *map(len, masks)])
    sampling = {2: Pairs, 3: Triples}[size](
        samples_per_recording=40,
        tau_pos_seconds=near,
        tau_neg_seconds=far,
        same_recording_negatives=same,
    )
    usable = [first + np.flatnonzero(mask) for mask, first in zip(masks, bounds, strict=False)]
    usable = [night for night in usable if sampling.suffices(night, False, 30)]
    assume(len(usable) > (not same))
    epochs, labels = sampling.draw(usable, np.random.default_rng(seed), 30)
    assert labels.mean() == 0.5 and np.concatenate(masks)[epochs].all()
    night, seconds = np.searchsorted(bounds, epochs, side="right"), 30 * epochs
    positive, anchors = labels == 1, [0, 2][: size - 1]
    assert (night[positive] == night[positive, :1]).all() and (np.diff(seconds[positive]) > 0).all()
    close = positive | (size == 3)
    assert (seconds[close, -1] - seconds[close, 0] <= near).all()
    assert (night[close, -1] == night[close, 0]).all()
    assert ((night[~positive, 1] == night[~positive, 0]) == same).all()
    if same:
        assert (np.abs(seconds[~positive][:, anchors] - seconds[~positive, 1:2]) > far).all()


def test_a_pass_is_the_same_for_its_number_and_differs_from_the_next():
    sampler = samplers.EpochSampler(**over([np.repeat([0, 1, 2], 20)]))
    first = drawn(sampler)[0]
    np.testing.assert_array_equal(drawn(sampler)[0], first)
    sampler.set_epoch(1)
    assert (drawn(sampler)[0] != first).any()


@pytest.mark.parametrize(("balance", "share"), [(0, 0.1), (0.5, 0.3), (1, 0.5)])
@pytest.mark.parametrize("kind", ["epochs", "tiles", "balanced"])
def test_cohorts_are_drawn_partly_evenly_and_partly_by_size(kind, balance, share):
    shared = over([np.arange(600) % 5] * 10) | {"cohorts": np.array([1] + [0] * 9)}
    make = {
        "epochs": samplers.EpochSampler,
        "tiles": partial(samplers.SequenceSampler, length=2),
        "balanced": partial(samplers.BalancedSequenceSampler, length=2),
    }[kind]
    epochs, _ = drawn(make(cohort_balance=balance, **shared))
    assert (epochs[:, 0] < 600).mean() == pytest.approx(share, abs=0.03)
