"""`hypnotorch score`: stage recordings with a trained model."""

import argparse
import logging
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from hypnotorch.cli import process
from hypnotorch.cli.hypnogram_flags import add_hypnogram_flags
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.agreement import formatted
from hypnotorch.io.hypnograms import HypnogramOptions, parse_stage_map
from hypnotorch.io.recordings import is_recording, open_recording, stem, walk
from hypnotorch.terminal import progress_bar

if TYPE_CHECKING:
    from hypnotorch.scoring.night import ScoredNight
    from hypnotorch.scoring.scorer import Scorer

log = logging.getLogger(__name__)

_LABELS = {".html": "Report", ".json": "Statistics"}


def _parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}", description="Stage recordings, and write a report on each."
    )
    add = parser.add_argument
    add("recordings", nargs="+", type=Path, metavar="RECORDING", help="files, or folders of them")
    add(
        "--model",
        action="append",
        help="RUN/model, a published name or a Hub id; repeat it to average several "
        "(default: robustsleepnet)",
    )
    add("--out", type=Path, default=Path("scored"), metavar="DIR", help="default: scored")
    add("--channels", nargs="+", action="extend", metavar="NAME", help="in place of the model's")
    add("--lights-off", metavar="TIME", help="like 23:10, or seconds into the recording")
    add("--lights-on", metavar="TIME", help="the statistics cover the time between the two")
    add("--hypnogram", type=Path, metavar="FILE", help="an expert's scoring to compare with")
    add("--resolution", type=float, default=30, metavar="S", help="seconds a stage (U-Sleep only)")
    add("--no-report", action="store_true", help="write no HTML page, which is quicker")
    add("--network", metavar="MODULE.CLASS", help="your own class, if the model is built from one")
    add_hypnogram_flags(parser).add_argument(
        "--hypnogram-offset", metavar="S", type=float, help="where it begins in the recording"
    )
    return parser


def run(command: str, arguments: list[str]) -> int:
    args = _parser(command).parse_args(arguments)
    options = HypnogramOptions(
        args.stage_column,
        parse_stage_map(args.stage_map),
        args.epoch_seconds,
        args.hypnogram_offset,
    )
    paths = _find_recordings(args.recordings)
    if args.hypnogram and len(paths) > 1:
        raise HypnotorchError(
            f"--hypnogram goes with one recording, and there are {len(paths)}. "
            "For a cohort, use `hypnotorch evaluate`."
        )
    if len(paths) == 1:
        open_recording(paths[0])  # A mistyped name need not wait for torch, or for a download.
    process.keep_freed_memory()
    scorer = _load(args)
    from hypnotorch.scoring.summary import Summary

    summary = Summary(args.out) if len(paths) > 1 else None
    failed, names = 0, _output_names(paths)
    with progress_bar() as bar:
        for path in bar.track(paths, description="Scoring"):
            try:
                lights = args.lights_off, args.lights_on
                night = scorer.score(
                    open_recording(path), stem(path), args.hypnogram, options, lights
                )
                written = night.save(args.out, names[path])
            except HypnotorchError as error:
                log.error(str(error))
                failed += 1
                if summary:
                    summary.add_fault(path, names[path], str(error))
                continue
            if summary:
                summary.add(path, names[path], night)
            print(
                f"{path.name}: {_outcome(night)} {_LABELS[written.suffix]}: {written}", flush=True
            )
    if summary:
        print(f"Summary: {summary.write()}")
    if failed and summary:
        log.error(f"{failed} of {len(paths)} recordings could not be scored.")
    return 1 if failed else 0


def _load(args: argparse.Namespace) -> "Scorer":
    from hypnotorch.models import Network
    from hypnotorch.models.published import ENSEMBLE
    from hypnotorch.scoring.scorer import Scorer

    if args.network:
        sys.path.append(str(Path.cwd()))
    networks = [Network.from_pretrained(m, network=args.network) for m in args.model or [ENSEMBLE]]
    scorer = Scorer(networks, args.channels, args.stages, args.resolution, not args.no_report)
    if any(pipeline.trained_on and pipeline.trained_on.simulated for pipeline in scorer.pipelines):
        log.warning(
            "This model was trained on simulated data. Its stages mean nothing for real nights."
        )
    return scorer


def _outcome(night: "ScoredNight") -> str:
    hours = night.statistics["total_sleep_minutes"] / 60
    kappa = f", κ {formatted(night.agreement['kappa'])}" if night.agreement else ""
    return f"{hours:.1f} h of sleep{kappa}, from {listing(night.channels)}."


def _find_recordings(given: list[Path]) -> list[Path]:
    paths: dict[Path, Path] = {}
    for path in given:
        found = [file for file in walk(path) if is_recording(file)] if path.is_dir() else [path]
        if not found:
            raise HypnotorchError(
                f"{path} holds no recordings (EDF, BDF, FIF, BrainVision or EEGLAB)."
            )
        paths |= {file.resolve(): file for file in found}
    return list(paths.values())


def _output_names(paths: list[Path]) -> dict[Path, str]:
    """Use the stem, with the folder's name before it where stems clash."""
    uses = Counter(stem(path).casefold() for path in paths)
    if len(paths) > 1:
        uses["summary"] += 1
    names: dict[Path, str] = {}
    taken = {name for name, count in uses.items() if count == 1}
    for path in paths:
        name = base = stem(path)
        if uses[name.casefold()] > 1:
            name = base = f"{path.absolute().parent.name}-{base}"
            number = 1
            while name.casefold() in taken:
                number += 1
                name = f"{base}-{number}"
            taken.add(name.casefold())
        names[path] = name
    return names
