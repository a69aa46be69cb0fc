"""The `_channels.tsv` of a BIDS recording, which gives each channel's type and status."""

from dataclasses import replace
from pathlib import Path

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.io.tables import normalise_name, read_sheets
from hypnotorch.notes import Note
from hypnotorch.recording import Recording

_KINDS = {"eog": "eog", "heog": "eog", "veog": "eog", "emg": "emg"}
_UNSTATED = ("eeg", "misc", "n a", "")  # Converters write these for whatever they do not know.


def apply_channels_tsv(recording: Recording, path: Path) -> None:
    """Mark the recording's channels as the sidecar of `path` does, if it has one."""
    sidecar = find_channels_tsv(path)
    if sidecar is None:
        return
    rows = read_sheets(sidecar)[0]
    header = next((row for row in rows if "name" in map(normalise_name, row)), None)
    if header is None:
        raise HypnotorchError(f"{sidecar} has no column 'name'. Add that header, or remove it.")
    entries = [
        dict(zip(map(normalise_name, header), row, strict=False)) for row in rows if row != header
    ]
    by_name = {normalise_name(entry.get("name", "")): entry for entry in entries}
    recording.files.append(sidecar)
    for index, channel in enumerate(recording.channels):
        entry = by_name.get(normalise_name(channel.label), {})
        stated = normalise_name(entry.get("type", ""))
        recording.channels[index] = replace(
            channel,
            kind=channel.kind if stated in _UNSTATED else _KINDS.get(stated, "other"),
            typed_eeg=stated == "eeg" if stated else channel.typed_eeg,
            marked_bad=channel.marked_bad or normalise_name(entry.get("status", "")) == "bad",
        )
    labels = {normalise_name(channel.label) for channel in recording.channels}
    bad = [
        name for name, entry in by_name.items() if normalise_name(entry.get("status", "")) == "bad"
    ]
    if absent := [by_name[name].get("name") for name in bad if name not in labels]:
        recording.notes.append(
            Note(
                "unknown_bad_channel",
                f"{sidecar.name} marks {listing(absent)} as bad, but the recording has no such "
                "label.",
            )
        )


def find_channels_tsv(path: Path) -> Path | None:
    """Return the nearest sidecar whose entities are all among the recording's, as BIDS inherits."""
    *entities, suffix = path.name.partition(".")[0].split("_")
    if not entities or suffix != "eeg":
        return None
    folders = list(path.absolute().parents)[:4]
    roots = [i for i, one in enumerate(folders) if (one / "dataset_description.json").exists()]
    for folder in folders[: roots[0] + 1 if roots else 1]:
        fitting = [
            sidecar
            for sidecar in folder.glob("*channels.tsv")
            if set(sidecar.stem.split("_")) <= {*entities, "channels"}
        ]
        if fitting:
            return max(fitting, key=lambda sidecar: len(sidecar.name))
    return None
