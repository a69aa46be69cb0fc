"""Files in the layouts of the public cohorts, with made signals."""

import datetime
import hashlib
import json
from pathlib import Path

import h5py
import numpy as np
import wfdb
from helpers import noise, write_edf

NIGHT = ["W", "W", "N1", "N2", "N2", "N3", "N3", "N2", "R", "R"]
CODES = [0, 0, 1, 2, 2, 3, 3, 2, 4, 4]
HMC = ["EEG F4-M1", "EEG C4-M1", "EEG O2-M1", "EEG C3-M2", "EMG chin", "EOG E1-M2", "ECG"]
UCDDB = ["Lefteye", "RightEye", "EMG", "C3A2", "C4A1", "ECG", "SpO2", "Flow", "ribcage"]


def signals(labels, seconds=300, sfreq=100, seed=0):
    return {label: noise(seconds, sfreq, [seed, n]) for n, label in enumerate(labels)}


def recording(path, labels, seconds=300, sfreq=100, **options):
    seed = int(hashlib.sha256(str(path).encode()).hexdigest()[:6], 16)
    return write_edf(path, signals(labels, seconds, sfreq, seed), sfreq, **options)


def text(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(content)
    return Path(path)


def scoring(path, stages=NIGHT, seconds=30, first=0, extra=()):
    events = [(first + seconds * i, seconds, f"Sleep stage {s}") for i, s in enumerate(stages)]
    return write_edf(path, {}, annotations=[*events, *extra])


def hmc(root, numbers=(1, 2, 3)):
    for number in numbers:
        recording(f"{root}/recordings/SN{number:03}.edf", HMC)
        marks = [(20, 0, "Lights off@@EEG F4-A1")]
        scoring(f"{root}/recordings/SN{number:03}_sleepscoring.edf", extra=marks)
    return with_checksums(root)


def ucddb(root, numbers=(2, 3, 5)):
    for number in numbers:
        recording(f"{root}/ucddb{number:03}.rec", UCDDB, sfreq=128)
        recording(f"{root}/ucddb{number:03}_lifecard.edf", ["chan 1", "chan 2"])
        text(f"{root}/ucddb{number:03}_stage.txt", "0\n0\n2\n3\n3\n4\n4\n3\n1\n1\n")
    return with_checksums(root)


def with_checksums(root):
    root = Path(root)
    files = sorted(p for p in root.rglob("*") if p.is_file() and p.name != "SHA256SUMS.txt")
    lines = [f"{hashlib.sha256(p.read_bytes()).hexdigest()} {p.relative_to(root)}\n" for p in files]
    text(root / "SHA256SUMS.txt", "".join(lines))
    return root


def nsrr(root, name, labels, visit=""):
    concepts = ["Wake|0", "Stage 1 sleep|1", "Stage 2 sleep|2", "Stage 4 sleep|4", "REM sleep|5"]
    runs = [(0, 0, 60), (1, 60, 30), (2, 90, 60), (3, 150, 60), (2, 210, 30), (4, 240, 60)]
    events = [
        ("", "Recording Start Time", 0, 300),
        ("Respiratory|Respiratory", "Hypopnea|Hypopnea", 95.2, 30),
    ]
    events += [("Stages|Stages", concepts[code], start, length) for code, start, length in runs]
    body = "".join(
        f"<ScoredEvent><EventType>{kind}</EventType><EventConcept>{concept}</EventConcept>"
        f"<Start>{start:.1f}</Start><Duration>{length:.1f}</Duration></ScoredEvent>\n"
        for kind, concept, start, length in events
    )
    text(
        Path(root, "polysomnography/annotations-events-nsrr", visit, f"{name}-nsrr.xml"),
        '<?xml version="1.0" encoding="UTF-8" standalone="no"?>\n<PSGAnnotation><SoftwareVersion>'
        "Compumedics</SoftwareVersion><EpochLength>30</EpochLength>"
        f"<ScoredEvents>{body}</ScoredEvents></PSGAnnotation>",
    )
    recording(Path(root, "polysomnography/edfs", visit, f"{name}.edf"), labels)


def dreem(path, codes=CODES):
    kinds = {"C3_M2": "eeg", "F3_F4": "eeg", "EOG1": "eog", "ECG": "emg", "EMG": "emg"}
    own = signals(kinds, sfreq=250, seed=len(str(path)))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for label, kind in kinds.items():
            file[f"signals/{kind}/{label}"] = own[label].astype(np.float32)
            file[f"signals/{kind}"].attrs.update(fs=250, unit="uV")
        described = [
            {"path": f"signals/{kind}/{x}", "fs": 250, "unit": "uV", "name": x, "domain": kind}
            for x, kind in kinds.items()
        ]
        file.attrs.update(description=json.dumps(described), duration=300, start_time=1.5e9)
        file["hypnogram"] = np.array(codes)
        file["events/apnea/start"] = np.arange(3.0)
    return own


def u_time(path):
    own = signals(["C4-M1", "E1-M2", "CHIN", "SPO2"], sfreq=256)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for index, (label, values) in enumerate(own.items()):
            dataset = file.create_dataset(
                f"channels/{label}", data=values * 1e-6, compression="gzip"
            )
            dataset.attrs["channel_index"] = index
        file.attrs.update(date="UNKNOWN", sample_rate=256)
    return own


def challenge(folder, name="tr03-0005"):
    """A record in format 16+24: a MATLAB 4 file whose header has 24 bytes."""
    from scipy.io import savemat

    labels = ["F3-M2", "C4-M1", "E1-M2", "Chin1-Chin2", "SaO2"]
    values = np.array(list(signals(labels, sfreq=200).values())).round().astype(np.int16)
    lines = [f"{name}.mat 16+24 1/{'%' if x == 'SaO2' else 'uV'} 16 0 0 0 0 {x}\n" for x in labels]
    header = text(Path(folder, f"{name}.hea"), f"{name} 5 200 60000\n" + "".join(lines))
    savemat(header.with_suffix(".mat"), {"val": values}, format="4")
    notes = {60: "N1", 90: "N2", 100: "(resp_hypopnea", 130: "resp_hypopnea)", 150: "N3", 240: "R"}
    annotate(header, "arousal", {200 * s: note for s, note in ({30: "W"} | notes).items()})
    return dict(zip(labels, values, strict=True))


def annotate(header, extension, notes):
    samples, symbols = np.array(list(notes)), ['"'] * len(notes)
    wfdb.wrann(
        header.stem,
        extension,
        samples,
        symbols,
        aux_note=list(notes.values()),
        write_dir=header.parent,
    )


def npz(path, script="deepsleepnet"):
    x = noise(300).astype(np.float32).reshape(10, 3000)
    keys = {"x": x[..., None], "y": np.array(CODES, np.int32), "fs": 100.0}
    if script == "deepsleepnet":
        keys |= {"ch_label": b"EEG Fpz-Cz", "header_raw": {"n_records": 1}, "header_annotation": {}}
    elif script == "tinysleepnet":
        keys |= {"x": x, "ch_label": "EEG Fpz-Cz", "start_datetime": datetime.datetime(1989, 4, 24)}
        keys |= {"file_duration": 300, "epoch_duration": 30.0, "n_all_epochs": 10, "n_epochs": 10}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **keys)
    return x.ravel()
