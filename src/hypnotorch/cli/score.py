"""`hypnotorch score`: stage recordings with a trained model."""

import argparse
import logging
import sys
from collections import Counter
from pathlib import Path

from hypnotorch.cli.hypnogram_flags import add_hypnogram_flags
from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.agreement import formatted
from hypnotorch.io.hypnograms.stage_names import parse_stage_map
from hypnotorch.io.recordings import is_recording, stem, walk
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)


def _parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}", description="Stage recordings with a trained model."
    )
    add = parser.add_argument
    add("recordings", nargs="+", type=Path, metavar="RECORDING", help="files, or folders of them")
    add("--model", required=True, help="RUN/model, or a Hugging Face Hub id")
    add("--out", type=Path, default=Path("scored"), metavar="DIR", help="default: scored")
    add("--channels", nargs="+", metavar="NAME", help="in place of the model's, in its order")
    add("--hypnogram", type=Path, metavar="FILE", help="an expert's scoring to compare with")
    add("--resolution", type=float, default=30, metavar="S", help="seconds a stage (U-Sleep only)")
    add("--network", metavar="MODULE.CLASS", help="your own class, if the model is built from one")
    add_hypnogram_flags(parser).add_argument(
        "--hypnogram-offset", metavar="S", type=float, help="where it begins in the recording"
    )
    return parser


def run(command: str, arguments: list[str]) -> int:
    args = _parser(command).parse_args(arguments)
    stage_map = parse_stage_map(args.stage_map)
    paths = _find_recordings(args.recordings)
    if args.hypnogram and len(paths) > 1:
        raise HypnotorchError(
            f"--hypnogram goes with one recording, and there are {len(paths)}. "
            "For a cohort, use `hypnotorch evaluate`."
        )
    from hypnotorch.models import Network
    from hypnotorch.scoring import check_request, score

    if args.network:
        sys.path.append(str(Path.cwd()))
    network = Network.from_pretrained(args.model, network=args.network)
    pipeline, _ = check_request(network, args.channels, args.resolution)
    if pipeline.trained_on and pipeline.trained_on.simulated:
        log.warning(
            "This model was trained on simulated data. Its stages mean nothing for real nights."
        )
    failed, names = 0, _output_names(paths)
    with progress_bar() as bar:
        for path in bar.track(paths, description="Scoring"):
            try:
                night = score(
                    path,
                    network,
                    channels=args.channels,
                    resolution=args.resolution,
                    hypnogram=args.hypnogram,
                    stage_column=args.stage_column,
                    stage_map=stage_map,
                    epoch_seconds=args.epoch_seconds,
                    hypnogram_offset=args.hypnogram_offset,
                )
                page = night.save(args.out, names[path])
            except HypnotorchError as error:
                log.error(str(error))
                failed += 1
                continue
            hours = night.statistics["total_sleep_minutes"] / 60
            kappa = f", κ {formatted(night.agreement['kappa'])}" if night.agreement else ""
            print(f"{path.name}: {hours:.1f} h of sleep{kappa}. Report: {page}", flush=True)
    if failed and len(paths) > 1:
        log.error(f"{failed} of {len(paths)} recordings could not be scored.")
    return 1 if failed else 0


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
