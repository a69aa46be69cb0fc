"""Building a run's DataModule, and the module and the sampling of each phase."""

import copy
import difflib
import logging
from pathlib import Path
from typing import Any

import numpy as np
from hydra.utils import get_class

from hypnotorch import data as samplings
from hypnotorch.compat.pretext import Pretext, SamplingOfTask, own_recipe
from hypnotorch.data import Sampling, augmentations
from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.data.provenance import new_pipeline
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation import leaks
from hypnotorch.experiments import targets
from hypnotorch.experiments.initial_model import InitialModel, new_network, seed_weights
from hypnotorch.experiments.job import Job
from hypnotorch.experiments.keys import PHASE_KEYS
from hypnotorch.experiments.repeating import differences_from
from hypnotorch.experiments.settings import Settings
from hypnotorch.models.pipeline import can_stage
from hypnotorch.networks import Network, ProbedEncoder
from hypnotorch.networks.interfaces import ReadsNeighbours, ReadsPast, offers, require_encoder
from hypnotorch.night import InputSpec
from hypnotorch.options import name_config_errors
from hypnotorch.pipeline import Provenance
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tasks.checkpoints import accepted_arguments
from hypnotorch.tasks.network_data import fit_statistics
from hypnotorch.tasks.pretext import PretextModule
from hypnotorch.tasks.probe import LinearProbeModule
from hypnotorch.tasks.recipes import (
    PretextRecipe,
    PretrainRecipe,
    ProbeRecipe,
    Recipe,
    StagingRecipe,
)
from hypnotorch.tasks.staging import StagingModule
from hypnotorch.tasks.task import SleepModule
from hypnotorch.training.phase import Phase

log = logging.getLogger(__name__)

_PRETRAIN_DROPOUT = 0.5
_PRETEXT_SAMPLINGS = {
    "epochs": samplings.UnlabelledEpochs,
    "pairs": samplings.Pairs,
    "triples": samplings.Triples,
    "stretches": samplings.Stretches,
}


def data_module(settings: Settings, inputs: InputSpec, test_only: bool = False) -> SleepDataModule:
    """Return the DataModule of the keys under `data`. It has not read anything yet."""
    keys = {key: value for key, value in settings.data if key != "batch_size"}
    return SleepDataModule(
        settings.source, inputs=inputs, seed=settings.run.seed, test_only=test_only, **keys
    )


def build_data(job: Job, start: InitialModel) -> SleepDataModule:
    """Store and split the nights. Refuse to hold out any that the starting model has seen."""
    settings, split = job.settings, job.settings.data.split
    if split.val or split.test or split.folds:  # before any download
        leaks.refuse_datasets(
            settings.initial_source, start.trained_on, [settings.source.public_dataset()]
        )
    data = data_module(settings, start.input_spec)
    data.job = job.to_json()
    data.prepare_data()
    data.setup()
    data.warn(leaks.check_held_out(settings.initial_source, start.trained_on, data.prepared))
    present = np.unique(np.concatenate([night.training_stages for night in data.nights]))
    if start.input_spec.labels and len(present := present[present >= 0]) == 1:
        raise HypnotorchError(
            f"Every scored epoch is {data.stage_names[present[0]]}, so there is nothing to learn. "
            "See how a hypnogram is read with `hypnotorch inspect`, and give "
            "data.hypnogram.stage_map if its codes are mistaken."
        )
    if job.repeats:
        subjects = [night.subject for night in settings.source.find()]
        channels = {night.name: night.channels for night in data.nights}
        run = RunFolder(Path(job.repeats))
        data.warn(differences_from(run, subjects, channels, data.prepared.fingerprints))
    return data


def check_phases(settings: Settings, start: InitialModel) -> None:
    """Build each phase once on a copy of the network, so that a mistake shows before any data."""
    network = copy.deepcopy(start.network)
    for recipe in settings.recipes:
        if isinstance(recipe, ProbeRecipe) and start.input_spec.montage.mode == "pairs":
            raise HypnotorchError(f"ssl={settings.method} needs model.channel_pairs=false.")
        _build(recipe, network, settings, None)


def build_phases(job: Job, start: InitialModel, data: SleepDataModule) -> list[Phase]:
    """Return the run's phases in order. They share one network."""
    settings, network = job.settings, start.network
    validates_first = settings.keeps_classifier and can_stage(network, settings.data.stages)
    if not start.input_spec.trained:
        fit_statistics(network := new_network(settings, data.n_chans), data)
    earlier = start.trained_on or Provenance("", settings.model.name)
    network.pipeline = new_pipeline(data.prepared, earlier, settings.method, data.seed)
    seed_weights(settings.run.seed + 1)  # for the temporary heads
    phases: list[Phase] = []
    for recipe in settings.recipes:
        if isinstance(recipe, ProbeRecipe) and (data.prepared.training_labels(0) < 0).all():
            log.info("There are no training labels, so the run ends with the encoder.")
            continue
        module, sampling = _build(recipe, network, settings, data)
        own = data.with_sampling(sampling, getattr(recipe, "batch_size", None))
        own.phase, module.method = recipe.phase, settings.method
        if isinstance(recipe, StagingRecipe) and isinstance(module, StagingModule):
            data.warn(_recipe_warnings(recipe, module.network, data.stage_names))
            if recipe.freeze_encoder and not (phases or start.input_spec.trained):
                data.warn(["model.train.freeze_encoder keeps an encoder that has learnt nothing."])
            if recipe.class_weights is True:
                module.weight_classes(data)
        module.record_data(own)
        phases.append(Phase(module, own, recipe, validates_first and bool(data.split.val)))
    return phases


def _build(recipe: Any, network: Network, settings: Settings, data: SleepDataModule | None) -> Any:
    """Return a phase's module and its sampling."""
    if isinstance(recipe, PretextRecipe):
        require_encoder(network, f"ssl={settings.method}")
        return _pretext(recipe, network, data)
    if isinstance(recipe, ProbeRecipe):
        require_encoder(network, f"ssl={settings.method}", may_use_context=True)
        probe = LinearProbeModule(network, probe_c=recipe.probe_c, n_outputs=settings.data.stages)
        return probe, samplings.Nights()
    if isinstance(recipe, PretrainRecipe):
        require_encoder(network, PHASE_KEYS[recipe.phase])
        if issubclass(cls := _module_class(recipe, SleepModule), PretextModule):
            return _pretraining(cls, recipe, network, data)
        network = ProbedEncoder(network, settings.data.stages, _PRETRAIN_DROPOUT)
    weights = recipe.class_weights
    if isinstance(weights, dict):
        weights = [weights.get(name, 1.0) for name in settings.data.stage_set.names]
    arguments = targets.optimisation_of(recipe) | {"class_weights": weights}
    arguments |= {name: getattr(recipe, name) for name in ("sum_over_sequence", "first_layer_l2")}
    if recipe.freeze_encoder:
        arguments["freeze_encoder"] = True
    cls = _module_class(recipe, StagingModule)
    module = _module(cls, network, recipe, arguments | recipe.model_extra, data)
    return module, _staging_sampling(recipe, network)


def _pretraining(
    cls: Any, recipe: PretrainRecipe, network: Network, data: SleepDataModule | None
) -> Any:
    """Build a first phase that has a loss of its own, in place of a temporary classifier."""
    arguments = targets.optimisation_of(recipe) | dict(recipe.model_extra or {})
    for key in ("class_weights", "sum_over_sequence", "first_layer_l2", "freeze_encoder", "loss"):
        arguments.pop(key, None)
        if own := getattr(recipe, key):  # for the module to take or refuse
            arguments[key] = own
    return _module(cls, network, recipe, arguments, data), _staging_sampling(recipe, network)


def _pretext(recipe: PretextRecipe, network: Network, data: SleepDataModule | None) -> Any:
    cls, arguments = _module_class(recipe, PretextModule), targets.optimisation_of(recipe)
    shared: dict[str, Any] = {"augmentations": targets.augmentations_of(recipe)}
    if issubclass(cls, Pretext):  # of release 0.3, which needs the data to be built
        own = own_recipe(cls, recipe, arguments)
        task = data and cls(network, own, data.prepared, data.seed)
        return task, SamplingOfTask(task=task, **shared)
    # Each further key goes to the sampling, to the module, or to both.
    sampling_class, keys = _sampling_class(recipe), dict(recipe.model_extra or {})
    shared |= {
        key: value for key, value in dict(recipe).items() if key in sampling_class.model_fields
    } | shared
    taken = accepted_arguments(cls)
    arguments |= {key: value for key, value in keys.items() if key in taken or key not in shared}
    if arguments["loss"] is None:
        del arguments["loss"]  # A module with a loss of its own need not take one.
    return _module(cls, network, recipe, arguments, data), _sampling(recipe, shared)


def _module_class(recipe: Recipe, base: type[SleepModule]) -> Any:
    with name_config_errors(PHASE_KEYS[recipe.phase]):
        cls = get_class(recipe.target) if recipe.target else base
    if not issubclass(cls, base):
        raise HypnotorchError(f"{recipe.target} must subclass hypnotorch.{base.__name__}.")
    return cls


def _module(
    cls: Any,
    network: Network,
    recipe: Recipe,
    arguments: dict[str, Any],
    data: SleepDataModule | None,
) -> Any:
    taken = accepted_arguments(cls)
    for key in arguments.keys() - taken:
        if key in type(recipe).model_fields:
            raise HypnotorchError(
                f"{cls.__name__} does not take the recipe's '{key}'. Give its constructor "
                "**options, and hand them on to its base class."
            )
        close = difflib.get_close_matches(key, [*type(recipe).model_fields, *taken], 1)
        hint = f"Did you mean {close[0]}?" if close else "`--help` lists the keys."
        raise HypnotorchError(f"There is no config key {PHASE_KEYS[recipe.phase]}.{key}. {hint}")
    counts = {
        "n_subjects": len(data.subjects) if data else 2,
        "n_cohorts": len(data.cohorts) if data else 2,
    }
    own = {key: arguments[key] for key in recipe.model_extra or () if key in arguments}
    with targets.building(PHASE_KEYS[recipe.phase], own or recipe.loss):
        made = {key: targets.instantiate_value(value) for key, value in own.items()}
        return cls(network, **{k: v for k, v in counts.items() if k in taken} | arguments | made)


def _staging_sampling(recipe: StagingRecipe, network: Network) -> Sampling:
    chosen = [*(augmentations.USLEEP if recipe.augment else ()), *targets.augmentations_of(recipe)]
    shared: dict[str, Any] = {"augmentations": chosen}
    if recipe.cohort_balance:
        shared["cohort_balance"] = recipe.cohort_balance
    if isinstance(recipe.sampling, dict):
        return _sampling(recipe, shared)
    length = recipe.sequence_length
    if recipe.sampling == "sequences":
        return samplings.Sequences(length=length, step=recipe.sequence_step, **shared)
    if recipe.sampling == "balanced_sequences":
        return samplings.BalancedSequences(length=length, **shared)
    if recipe.sampling == "consecutive_sequences":
        return samplings.ConsecutiveSequences(length=length, **shared)
    context = getattr(network, "context", 0) if offers(network, ReadsNeighbours) else 0
    if isinstance(network, ReadsPast):
        shared["past"] = network.past
    return samplings.Epochs(context=context, oversample=recipe.sampling == "oversampled", **shared)


def _sampling_class(recipe: Any) -> Any:
    if not isinstance(recipe.sampling, dict):
        return _PRETEXT_SAMPLINGS[recipe.sampling]
    with name_config_errors(f"{PHASE_KEYS[recipe.phase]}.sampling"):
        cls = get_class(recipe.sampling.get("_target_", "(it is missing)"))
    needs_labels = isinstance(recipe, StagingRecipe)
    if not issubclass(cls, Sampling) or (needs_labels and not cls.needs_labels):
        raise HypnotorchError(
            f"{PHASE_KEYS[recipe.phase]}.sampling must name a hypnotorch.data.Sampling for its "
            "task."
        )
    return cls


def _sampling(recipe: Any, shared: dict[str, Any]) -> Sampling:
    cls, own = _sampling_class(recipe), recipe.sampling if isinstance(recipe.sampling, dict) else {}
    with name_config_errors(f"{PHASE_KEYS[recipe.phase]}{'.sampling' * bool(own)}", cls):
        return cls(**shared | {key: value for key, value in own.items() if key != "_target_"})


def _recipe_warnings(recipe: StagingRecipe, network: Network, stages: list[str]) -> list[str]:
    warnings, key = [], PHASE_KEYS[recipe.phase]
    weighted = recipe.class_weights if isinstance(recipe.class_weights, dict) else {}
    if absent := [name for name in weighted if name not in stages]:
        warnings.append(
            f"{key}.class_weights cannot apply to {listing(absent)}, since the run's stages are "
            f"{listing(stages)}."
        )
    if recipe.class_weights is True and recipe.sampling in ("oversampled", "balanced_sequences"):
        warnings.append(
            f"{key}.sampling={recipe.sampling} and class_weights both make up for rare stages, "
            f"so those count twice. Set {key}.class_weights=false."
        )
    draws_single = recipe.sampling in ("epochs", "oversampled") or (
        recipe.sequence_length == 1 and isinstance(recipe.sampling, str)
    )
    adds_context = offers(network, ReadsNeighbours) or isinstance(network, ReadsPast)
    if network.context_epochs > 1 and draws_single and not adds_context:
        warnings.append(
            f"{type(network.backbone).__name__} reads {network.context_epochs} epochs together, "
            f"but {key} draws single ones, so its layers across epochs learn nothing. "
            f"Set {key}.sampling=sequences, with a sequence_length over 1."
        )
    return warnings
