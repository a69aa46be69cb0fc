"""References, bad leads and labels: each rule where it must fire, and where it must not."""

from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import noise, write_edf
from scipy.signal import lfilter

from hypnotorch import HypnotorchError
from hypnotorch.channels import bad_leads, identify
from hypnotorch.channels.leads import LeadOptions, Leads
from hypnotorch.channels.matching import channel_kind
from hypnotorch.channels.measures import measure, steps_of
from hypnotorch.channels.montage import Montage
from hypnotorch.channels.quality import check_signals, describe_choice
from hypnotorch.io.recordings import open_recording
from hypnotorch.preprocessing import Preprocessing, preprocess

pytestmark = pytest.mark.usefixtures("with_flags")

RATE = 128
ANY = Montage([], [], "any")


@pytest.fixture(scope="module")
def eeg(real):
    """Three hours of a real night, in µV."""
    signal = open_recording(real / "nights/ucddb018-PSG.edf").read(0, 0, 3 * 3600 * RATE)
    return signal.astype(float) * 25 / signal.std()


def red(like, microvolts, seed):
    values = lfilter([1], [1, -0.9], np.random.default_rng(seed).standard_normal(len(like)))
    return values * microvolts / values.std()


def as_raw(signals, bads=(), kind="eeg"):
    info = mne.create_info(list(signals), RATE, kind)
    info["bads"] = list(bads)
    return mne.io.RawArray(np.array(list(signals.values())) * 1e-6, info, verbose="error")


def chosen(source, montage=ANY, **options):
    """Return the leads, what is chosen of them, and all that is said about it."""
    recording = open_recording(as_raw(source) if isinstance(source, dict) else source)
    leads = Leads(recording, LeadOptions(**options))
    choice = montage.choose(leads)
    said = [*recording.notes, *describe_choice(leads, choice)]
    return leads, choice, " ".join(said + check_signals(leads, choice).warnings)


def samples(leads, choice):
    count = int(leads.recording.span // 30)
    prepared = preprocess(
        leads.recording, choice.derivations, Preprocessing(RATE, normalize=None), 0, count
    )
    return dict(zip(choice.names, prepared.windows.swapaxes(0, 1), strict=True))


def short(*labels):
    return {label: noise(60, RATE, seed) for seed, label in enumerate(labels)}


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["C3", "C4", "M1", "M2"], ["C4-M1", "C3-M2"]),
        (["EEG C3-REF", "EEG O2-REF", "EEG A1-REF", "EEG A2-REF"], ["C3-A2", "O2-A1"]),
        (["C3-Cz", "C4-Cz", "M1-Cz", "M2-Cz"], ["C4-M1", "C3-M2"]),
        (["C3", "F4", "TP9", "TP10"], ["C3-TP10", "F4-TP9"]),
        (["C3", "E1", "E2", "M1", "M2"], ["C3-M2", "E1-M2", "E2-M2"]),
        (["C3", "C4", "M2"], ["C4-M2", "C3-M2"]),
        # These are derivations already.
        (["C3-M2", "C4-M1", "M1", "M2"], ["C3-M2", "C4-M1"]),
        (["C3", "C3-M2", "M2"], ["C3-M2"]),
        (["EEG Fpz-Cz", "EEG Pz-Oz"], ["EEG Fpz-Cz", "EEG Pz-Oz"]),
    ],
)
def test_electrodes_against_a_common_lead_are_read_against_the_opposite_mastoid(labels, expected):
    _, choice, said = chosen(short(*labels))
    assert choice.names == expected
    assert ("against a mastoid" in said) == (not set(expected) <= set(labels))


@pytest.mark.parametrize(
    ("reference", "theirs", "label"),
    [
        (("auto",), ["M2"], "C3-M2"),
        (("M1", "M2"), ["M1", "M2"], "C3-M1+M2"),
        (("Cz",), ["Cz"], "C3-Cz"),
        (("average",), "average", "C3-average"),
        (("none",), [], "C3"),
    ],
)
def test_a_reference_gives_what_mne_gives(reference, theirs, label):
    raw = as_raw(short("C3", "C4", "Cz", "M1", "M2"))
    leads, choice, _ = chosen(raw, reference=reference)
    expected = raw.copy().set_eeg_reference(theirs, verbose="error").get_data("C3")[0] * 1e6
    np.testing.assert_allclose(samples(leads, choice)[label].ravel(), expected, atol=1e-3)


def test_bare_electrodes_without_a_mastoid_have_an_unknown_reference():
    _, choice, said = chosen(short("C3", "C4"))
    assert choice.names == ["C3", "C4"] and "is unknown" in said and "--reference" in said


def test_channels_that_the_user_names_are_never_altered():
    signals = short("C3", "M2")
    leads, choice, said = chosen(as_raw(signals, bads=["C3"]), ANY.named([["C3"]]))
    np.testing.assert_allclose(samples(leads, choice)["C3"].ravel(), signals["C3"], atol=1e-3)
    assert "as you named it" in said
    with pytest.raises(HypnotorchError, match="never altered"):
        LeadOptions(("average",)).check_named_channels(["C3"])


@pytest.mark.parametrize("own", ["C3", "C3-M1", "C3-average"])
def test_a_saved_model_gets_the_derivation_that_it_was_trained_on(own):
    for mode in ("fixed", "any"):
        _, choice, _ = chosen(short("C3", "C4", "M1", "M2"), Montage([[own]], ["eeg"], mode))
        assert choice.names == [own]


def test_a_mastoid_that_is_flat_or_noise_is_not_subtracted(eeg):
    signals = {"C3": eeg, "C4": eeg + red(eeg, 2, 0), "M1": 0 * eeg, "M2": red(eeg, 150, 1)}
    _, choice, said = chosen(signals)
    assert choice.names == ["C3", "C4"] and "'M1' is flat" in said and "'M2' is noise" in said


def test_noise_that_a_mastoid_shares_with_the_scalp_is_subtracted(eeg):
    common = red(eeg, 60, 0)
    assert chosen({"C3": eeg + common, "M2": common + red(eeg, 2, 1)})[1].names == ["C3-M2"]


def spoilt(eeg, cause):
    hum = 300 * np.sin(2 * np.pi * 50 * np.arange(len(eeg)) / RATE)
    return {
        "noise": red(eeg, 40, 0),
        "mains hum": hum + red(eeg, 5, 0),
        "saturated": np.clip(red(eeg, 4000, 0), -500, 500),
    }[cause]


@pytest.mark.parametrize("cause", ["noise", "mains hum", "saturated"])
def test_a_lead_without_eeg_is_left_out_unless_it_is_asked_for(eeg, cause):
    signals = {"C3-M2": eeg, "C4-M1": spoilt(eeg, cause)}
    _, choice, said = chosen(signals)
    assert choice.names == ["C3-M2"] and f"'C4-M1' is {cause} all night" in said
    assert len(chosen(signals, keep_bad_leads=True)[1].names) == 2


@pytest.mark.parametrize("cause", ["noise", "mains hum", "saturated"])
def test_a_lead_that_comes_off_is_left_out_from_then_on(eeg, cause):
    off = 200 * 30 * RATE
    other = np.r_[(eeg + red(eeg, 3, 1))[:off], spoilt(eeg, cause)[off:]]
    leads, choice, said = chosen({"C3-M2": eeg, "C4-M1": other})
    read = {name: windows.any(axis=1) for name, windows in samples(leads, choice).items()}
    assert read["C3-M2"].all() and read["C4-M1"][:185].all() and not read["C4-M1"][202:].any()
    assert f"'C4-M1' is {cause} from minute" in said


def test_eeg_under_hum_is_kept(eeg):
    hum = 300 * np.sin(2 * np.pi * 50 * np.arange(len(eeg)) / RATE)
    _, choice, _ = chosen({"C3-M2": eeg, "C4-M1": eeg + hum})
    assert len(choice.names) == 2 and not any(lead.left_out for lead in choice.derivations)


def test_when_no_lead_looks_like_eeg_all_are_read_with_a_warning(eeg):
    _, choice, said = chosen({"C3-M2": red(eeg, 40, 0), "C4-M1": red(eeg, 40, 1)})
    assert len(choice.names) == 2 and "No lead looks like EEG" in said


@pytest.mark.slow
def test_no_real_lead_is_doubted(real):
    judged = 0
    for path in sorted(real.rglob("*.[eb]df")):
        if "made" in path.parts or path.stat().st_size < 200_000:
            continue
        recording = open_recording(path)
        for index, channel in enumerate(recording.channels):
            if channel_kind(channel) in ("eeg", "eog") and recording.seconds >= 30:
                lead = measure(recording, steps_of(recording), ((index, 1),))
                assert not bad_leads.is_suspect(lead, bad_leads.BRIEF).any(), path
                judged += 1
    assert judged >= 14


def test_marks_and_exclusions_are_honoured():
    signals = short("C3-M2", "C4-M1", "F4-M1")
    _, choice, said = chosen(as_raw(signals, bads=["C4-M1"]))
    assert choice.names == ["C3-M2", "F4-M1"] and "marks C4-M1 as bad" in said
    assert chosen(signals, exclude=("F4",))[1].names == ["C3-M2", "C4-M1"]
    assert chosen(signals, exclude=("M1",))[1].names == ["C3-M2"]
    assert chosen(short("C3", "C4", "M1", "M2"), exclude=("M1",))[1].names == ["C4-M2", "C3-M2"]
    with pytest.raises(HypnotorchError, match="excluded or marked as bad"):
        chosen(signals, exclude=("M1", "M2"))


@pytest.mark.parametrize("sidecar", ["sub-01/eeg/sub-01_task-a_channels.tsv", "channels.tsv"])
def test_bids_gives_the_status_and_the_types(sidecar):
    path = write_edf("sub-01/eeg/sub-01_task-a_eeg.edf", short("a", "b", "c", "d"), RATE)
    Path("dataset_description.json").write_text("{}")
    rows = ["name\ttype\tstatus", "a\tEEG\tgood", "b\tEEG\tbad", "c\tHEOG\tn/a", "d\tECG\tgood"]
    Path(sidecar).write_text("\n".join(rows))
    _, choice, said = chosen(path)
    assert (choice.names, choice.kinds) == (["a", "c"], ["eeg", "eog"]) and "trusted" in said


def test_types_are_trusted_only_where_no_label_is_recognised():
    assert chosen(short("ch1", "ch2", "Pleth"))[1].names == ["ch1", "ch2"]
    _, choice, said = chosen(short("C3-M2", "ch2"))
    assert choice.names == ["C3-M2"] and "trusted" not in said


@pytest.mark.parametrize("size", identify.NETS)
def test_a_geodesic_net_has_no_eyes_and_its_sites_are_where_mne_has_them(size):
    _, choice, _ = chosen(short(*(f"E{number + 1}" for number in range(size))))
    assert choice.names[:2] == ["C4-M1", "C3-M2"] and set(choice.kinds) == {"eeg"}
    name = f"GSN-HydroCel-{size}" + ("_1.0" if size == 64 else "")
    ten_twenty = min({"colin27_1020", "standard_1020"} & {*mne.channels.get_builtin_montages()})
    net, usual = (
        mne.channels.transform_to_head(mne.channels.make_standard_montage(kind)).get_positions()
        for kind in (name, ten_twenty)
    )
    for site, number in zip(identify.NET_SITES, identify.NETS[size], strict=True):
        place = net["ch_pos"][f"E{number}"]
        distances = {s: np.linalg.norm(place - usual["ch_pos"][s]) for s in identify.NET_SITES}
        assert min(distances, key=distances.get) == site and distances[site] < 0.055


@pytest.mark.parametrize(
    ("labels", "n_eeg", "device"),
    [
        (["TP9", "AF7", "AF8", "TP10", "Right AUX"], 2, "Muse"),
        (["F7-O1", "F8-O2", "Fpz-O1", "Pulse"], 3, "Dreem"),
        (["EEG L", "EEG R", "dX"], 2, "ZMax"),
        (["HB_1", "HB_2", "HB_IMU_1", "HB_PULSE"], 2, "Bitbrain"),
        (["ELA", "ERA"], 2, "ear"),
        (["C3-M2", "AF7", "F7-O1"], 3, None),
    ],
)
def test_wearables_are_known_by_their_labels(labels, n_eeg, device):
    leads, choice, _ = chosen(write_edf("night.edf", short(*labels), RATE))
    found = identify.wearable_device(leads.recording)
    assert choice.kinds == ["eeg"] * n_eeg and (device in found if device else found is None)


def test_short_holes_are_bridged_and_an_epoch_is_lost_only_when_most_of_it_is():
    whole = 50 * np.sin(2 * np.pi * np.arange(150 * RATE) / RATE)
    holed = whole.copy()
    for first, seconds in ((5, 0.05), (35, 10), (95, 16)):
        holed[first * RATE : round((first + seconds) * RATE)] = np.nan
    leads, choice, said = chosen({"C3-M2": holed})
    prepared = preprocess(
        leads.recording, choice.derivations, Preprocessing(RATE, normalize=None), 0, 5
    )
    assert prepared.missing[:, 0].tolist() == [False, False, False, True, False]
    assert not prepared.flat.any() and "missing" in said and "flat" not in said
    assert np.corrcoef(prepared.windows[0, 0], whole[: 30 * RATE])[0, 1] > 0.999
