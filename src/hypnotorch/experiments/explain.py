"""`hypnotorch explain`: shuffling each band and channel on the test nights of a run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from hypnotorch.data.named import read_data_keys
from hypnotorch.data.preparation import prepare_nights
from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.importance import fall_in_f1
from hypnotorch.evaluation.scores import finite_or_none
from hypnotorch.experiments.job import extend_import_path, relocated
from hypnotorch.experiments.keys import config_key
from hypnotorch.experiments.loaded_model import load_model
from hypnotorch.files import write_csv
from hypnotorch.models.pipeline import input_spec_of, staging_pipeline_of, with_stages
from hypnotorch.naming import spelling
from hypnotorch.reports.importance import Importance, write_heat_map
from hypnotorch.runs.folder import RunFolder
from hypnotorch.scoring.devices import find_device


@spelling(config_key)
def explain(
    run: RunFolder,
    out: Path,
    repeats: int,
    device: str,
    network: str | None,
    paths: Sequence[str] = (),
) -> Importance:
    """Write importance.csv and its heat map into `out`, and return what they show."""
    config: Any = OmegaConf.to_container(relocated(DictConfig(run.config), paths))
    if not run.metrics.get("test"):
        cause = "has no test nights with stages" if run.metrics else "has not finished"
        raise HypnotorchError(
            f"{run.path} {cause}. Give a finished run with test subjects, or one of `evaluate`."
        )
    extend_import_path([str(Path.cwd()), *run.record["import_paths"]])
    config["network"] = network or config["network"]
    model = load_model(run.record.get("evaluated", str(run.model)), DictConfig(config))
    staging_pipeline_of(model)
    source, options = read_data_keys(config["data"] | {"subjects": run.split["test"]}, "data")
    model = with_stages(model, options.stages).to(find_device(device))
    data = prepare_nights(source, options, input_spec_of(model), check_exclusions=False)

    falls = fall_in_f1(model, data.nights, repeats)
    rows = [
        [*case, stage, finite_or_none(round(fall, 6))]
        for case, by_stage in falls.items()
        for stage, fall in zip(data.stage_set.names, by_stage, strict=True)
    ]
    write_csv(out / "importance.csv", ["kind", "shuffled", "stage", "fall_in_f1"], rows)
    importance = Importance(falls, data.stage_set.names, run.metrics["simulated"])
    write_heat_map(importance, out / "importance")
    return importance
