"""A scored night, and the files that it is saved as."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import listing
from hypnotorch.evaluation.daily import LightPhase
from hypnotorch.evaluation.statistics import flat_statistics
from hypnotorch.files import write_csv, write_json
from hypnotorch.hypnogram import DAY_SECONDS, Hypnogram, Stages, StageSet, StartTime
from hypnotorch.io.hypnograms import write_hypnogram
from hypnotorch.pipeline import Pipeline
from hypnotorch.reports.leads import LeadStates
from hypnotorch.reports.review.signals import Trace
from hypnotorch.reports.spectrogram import Spectrogram
from hypnotorch.reports.style import format_period
from hypnotorch.scoring.night_files import NightFiles, without_folders

FORMAT_VERSION = 4  # docs/architecture.md says how the versions differ.
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Pictures:
    """What the pages of a night show of its signal."""

    leads: LeadStates
    spectrogram: Spectrogram | None = None  # None: there is to be no page
    traces: list[Trace] = field(default_factory=list)  # none: there is to be no review page
    recording_id: str = ""  # its digest, by which its files and its review are known


@dataclass(frozen=True)
class ReportDetails:
    """What only the written files of a night need."""

    stage_set: StageSet
    codes: Stages
    expert: Stages | None
    start: StartTime | None
    compared: str | None  # which epochs were compared with the expert's
    pictures: Pictures
    has_report: bool
    light_phase: LightPhase | None
    on_scored: dict[str, Any] | None  # the model's statistics where a partial hypnogram has stages
    files: list[Path]  # that were read
    recording: Path | None
    networks: list[str]
    pipelines: list[Pipeline]


@dataclass(frozen=True)
class ScoredNight:
    """The result of `score`, with a row for each epoch or for each shorter segment."""

    name: str
    onsets: NDArray[np.float64] = field(repr=False)  # seconds from the start of the recording
    duration: float  # of each row, in seconds
    stages: list[str] = field(repr=False)  # like N2, or ? for a gap or flat signal
    probabilities: NDArray[np.float32] = field(repr=False)  # (rows, stages); NaN for ?
    statistics: dict[str, Any]
    agreement: dict[str, Any] | None  # with the expert's hypnogram, if one was given
    channels: list[str]
    warnings: list[str]
    _details: ReportDetails = field(repr=False)
    expert_statistics: dict[str, Any] | None = None  # over the same time in bed
    doubts: list[str] = field(default_factory=list)  # why its stages should be checked

    @property
    def doubtful(self) -> bool:
        """Whether there is any reason to check the night's stages."""
        return bool(self.doubts)

    def to_frame(self) -> Any:
        """Return what NAME.csv holds, as a pandas DataFrame."""
        import pandas

        header, rows = self._table()
        frame = pandas.DataFrame(rows, columns=header)
        return frame.astype({title: float for title in header if title.startswith(("p_", "conf"))})

    def save(self, folder: PathLike, name: str | None = None, *, inputs: str | None = None) -> Path:
        """Write NAME.csv, NAME-Hypnogram.edf, NAME.json and NAME.html, and return the last one.

        A night that was scored with `review=True` also gets NAME-review.html.

        Args:
            inputs: A digest of all that made the result, by which a later command can skip it.
        """
        folder, name, details = Path(folder).expanduser(), name or self.name, self._details
        files = NightFiles(folder, name)
        files.check_free(report=details.has_report, review=bool(details.pictures.traces))
        files.remove_stale_pages(details.pictures.recording_id)
        summary, page = folder / f"{name}.json", folder / f"{name}.html"
        summary.unlink(missing_ok=True)  # It is written last, and marks the night as finished.
        write_csv(folder / f"{name}.csv", *self._table())
        write_hypnogram(
            folder / f"{name}-Hypnogram.edf",
            details.codes,
            self.onsets[0],
            self.duration,
            details.start,
            details.stage_set,
        )
        origins = [pipeline.trained_on for pipeline in details.pipelines]
        summaries = (one.summary() if one else "data that is not recorded" for one in origins)
        context = {
            "channels": self.channels,
            "warnings": self.warnings,
            "agreement": self.agreement,
            "compared_epochs": details.compared,
            "trained_on": "; ".join(dict.fromkeys(summaries)),
            "simulated_model": any(one and one.simulated for one in origins),
        }
        shown = context | {  # A folder's name is often a patient's.
            "warnings": [without_folders(text, details.files) for text in self.warnings],
            "doubts": self.doubts,
        }
        if details.has_report:
            self._write_report(page, shown)
        if details.pictures.traces:
            self._write_review(folder / f"{name}-review.html", name, shown)
        content = {"format_version": FORMAT_VERSION, **self.statistics, **context}
        content |= {"expert_statistics": self.expert_statistics, "inputs": inputs}
        content |= {"statistics_on_expert_epochs": details.on_scored}
        content |= {"doubtful": self.doubtful, "doubts": self.doubts}
        content |= {"recording": details.recording and str(details.recording.absolute())}
        content |= {"recording_id": details.pictures.recording_id}
        write_json(summary, content)
        return page if details.has_report else summary

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        columns = [f"p_{stage}" for stage in self._details.stage_set.names]
        rows = []
        for onset, stage, shares in zip(
            self.onsets.tolist(), self.stages, self.probabilities.tolist(), strict=True
        ):
            numbers = [None if stage == "?" else round(p, 6) for p in (max(shares), *shares)]
            rows.append([round(onset, 6), self.duration, stage, *numbers])
        if (expert := self._details.expert) is not None:
            columns.append("expert")
            for row, code in zip(rows, expert.repeat(len(rows) // len(expert)), strict=True):
                row.append(self._details.stage_set.name(int(code)))
        return ["onset", "duration", "stage", "confidence", *columns], rows

    def _write_review(self, path: Path, name: str, context: dict[str, Any]) -> None:
        from hypnotorch.reports.review.page import write_review

        details = self._details
        assert details.pictures.spectrogram is not None
        length = details.pipelines[0].preprocessing.epoch_seconds
        by_epoch = self.probabilities.reshape(
            -1, round(length / self.duration), len(details.stage_set)
        )
        stages = details.codes if details.expert is None else details.expert
        write_review(
            path,
            name=name,
            recording_id=details.pictures.recording_id,
            grid=Hypnogram(stages, float(self.onsets[0]), details.start, length),
            has_expert=details.expert is not None,
            probabilities=by_epoch.mean(axis=1),
            stage_set=details.stage_set,
            traces=details.pictures.traces,
            spectrogram=details.pictures.spectrogram,
            span=self.statistics["span"],
            warnings=[*self.doubts, *context["warnings"]],
            simulated_model=context["simulated_model"],
        )

    def _write_report(self, path: Path, context: dict[str, Any]) -> None:
        from hypnotorch.reports import figures, night  # Matplotlib is a slow import.
        from hypnotorch.reports.page import write_page

        details, span = self._details, self.statistics["span"]
        start, stage_set = details.start, details.stage_set
        assert details.pictures.spectrogram is not None
        edges = np.append(self.onsets, self.onsets[-1] + self.duration)
        in_bed = span["onset"], span["onset"] + span["duration"]
        shown = (edges, details.codes, self.probabilities)
        confusion = None
        if self.agreement:
            confusion = figures.confusion(self.agreement["confusion"], stage_set.names)
        steps = dict.fromkeys(pipeline.preprocessing.describe() for pipeline in details.pipelines)
        networks = listing(dict.fromkeys(details.networks))
        if len(details.networks) > 1:
            networks = f"the mean of {len(details.networks)} models: {networks}"
        own = dict.fromkeys(name for pipeline in details.pipelines for name in pipeline.channels)
        is_long = edges[-1] >= DAY_SECONDS
        by_hour = self.statistics.get("by_hour")
        write_page(
            path,
            "night.html",
            **context,
            name=self.name,
            period=format_period(edges[0], edges[-1], start, with_days=is_long),
            in_bed=format_period(*in_bed, start, with_days=is_long),
            whole=span["duration"] == len(self.onsets) * self.duration,
            statistics=self.statistics,
            own=flat_statistics(self.statistics),
            expert=flat_statistics(self.expert_statistics) if self.expert_statistics else None,
            on_scored=flat_statistics(details.on_scored) if details.on_scored else None,
            date=start and start.date,
            overview=night.overview(
                *shown,
                expert=details.expert,
                spectrogram=details.pictures.spectrogram,
                start=start,
                stage_set=stage_set,
                in_bed=in_bed,
                leads=details.pictures.leads,
            ),
            human=all(pipeline.species == "human" for pipeline in details.pipelines),
            hourly=night.hourly(by_hour, start, stage_set, details.light_phase)
            if by_hour
            else None,
            stretches=night.least_certain_stretches(*shown, start, stage_set),
            confusion=confusion,
            facts={
                "Channels": listing(self.channels, most=30),
                "Preprocessing": "; ".join(steps),
                "Network": networks,
                "Trained on": context["trained_on"] + (f"; {listing(own)}" if own else ""),
                "Warnings": "see above" if self.warnings else "none",
            },
        )
