"""The API that every network shares."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypedDict

import torch
from torch import Tensor, nn

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.io.recordings.montage import Montage
from hypnotorch.models import hub, storage
from hypnotorch.models.storage import Pipeline
from hypnotorch.preprocessing import Preprocessing

NetworkClass = type[nn.Module] | str


class Dimensions(TypedDict, total=False):
    """The sizes of a network's input and output. Give any that imply the rest."""

    n_chans: int | None
    n_outputs: int
    sfreq: float | None
    n_times: int | None
    input_window_seconds: float | None
    chs_info: Any  # MNE's `info["chs"]`, or the whole `info`, which also gives sfreq


class Reading(NamedTuple):
    """How a network reads a night: in independent pieces of `epochs`, `batch` at a time."""

    epochs: int = 1
    overlap: int = 0  # further epochs on each side of a piece, for context only
    batch: int = 256
    step: int | None = None  # whole pieces begin this far apart, and their votes are averaged
    skips_blanks: bool = False  # gaps and flat epochs are left out, and not read as zeros
    # If set, each epoch is embedded once among this many around it, by `embed_stretch`, and
    # only `classify` runs on the pieces.
    embedding_window: int | None = None


class Plot(NamedTuple):
    """A figure of a network's own, for the report of a run."""

    name: str
    title: str
    draw: Callable[[Any], None]  # on Matplotlib axes


class Network(nn.Module):
    """A sleep stager.

    `(batch, channels, samples)` gives `(batch, n_outputs)`, and
    `(batch, epochs, channels, samples)` gives `(batch, epochs, n_outputs)`.
    """

    # Only classes of this package are listed, so a saved name can never select other code.
    _built_in: ClassVar[dict[str, type["Network"]]] = {}

    head: nn.Module
    n_features: int  # what the head reads for each epoch
    n_embedding: int | None = None  # what `encode` gives, if there is an epoch encoder

    # What it can do. Code outside this package asks these, and never for the class.
    recipe = "chambon"  # the `model=` that fine-tunes it, unless its file names another
    reading = Reading()
    context_epochs = 1  # how many epochs it needs to see to do its best
    context = 0  # neighbours on each side that it needs to be trained on one epoch
    any_channels = False  # it takes any number of channels, in any order
    embeds_in_context = False  # an epoch's embedding depends on the rest of its sequence
    stages_finely = False  # `segment` gives stages shorter than an epoch
    lowest_sfreq = 0.0  # it is known to do poorly on slower recordings
    long_convolutions = False  # over 65,536 samples, which macOS before 15.1 refuses
    is_ensemble = False
    probed = False  # its classifier is not the backbone's own

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("hypnotorch.models.") and cls.__module__ != __name__:
            Network._built_in[cls.__name__] = cls

    def __init__(
        self,
        *,
        n_chans: int | None = None,
        n_outputs: int = 5,
        sfreq: float | None = None,
        n_times: int | None = None,
        input_window_seconds: float | None = None,
        chs_info: Any = None,
    ) -> None:
        super().__init__()
        if isinstance(chs_info, Mapping):
            sfreq, chs_info = sfreq or chs_info["sfreq"], chs_info["chs"]
        if chs_info is not None:
            fits = n_chans in (None, len(chs_info))
            self._require(fits, f"n_chans is {n_chans}, but chs_info lists {len(chs_info)}")
            n_chans = len(chs_info)
        seconds = input_window_seconds
        if seconds and sfreq:
            fits = n_times in (None, round(seconds * sfreq))
            self._require(fits, f"{seconds:g} s at {sfreq:g} Hz is not n_times={n_times}")
            n_times = round(seconds * sfreq)
        elif seconds and n_times:
            sfreq = n_times / seconds
        if n_chans is None or sfreq is None or n_times is None:
            raise HypnotorchError(
                f"{type(self).__name__} needs n_chans (or chs_info), and two of sfreq, n_times "
                "and input_window_seconds."
            )
        self._require_positive(n_chans=n_chans, n_outputs=n_outputs, sfreq=sfreq, n_times=n_times)
        self.n_chans, self.n_outputs = int(n_chans), int(n_outputs)
        self.sfreq, self.n_times = float(sfreq), int(n_times)
        self.pipeline: Pipeline | None = None
        self._arguments: dict[str, Any] = {}

    @property
    def input_window_seconds(self) -> float:
        return self.n_times / self.sfreq

    @property
    def dimensions(self) -> Dimensions:
        return Dimensions(
            n_chans=self.n_chans, n_outputs=self.n_outputs, sfreq=self.sfreq, n_times=self.n_times
        )

    @property
    def backbone(self) -> "Network":
        """The network itself, without any probe or merging of stages around it."""
        return self

    def forward(self, x: Tensor, return_features: bool = False) -> Tensor:
        """Return logits, or with `return_features` what the head would read."""
        fits = x.ndim in (3, 4) and x.shape[-1] == self.n_times
        if not fits or not (self.any_channels or x.shape[-2] == self.n_chans):
            n_chans = "channels" if self.any_channels else self.n_chans
            raise HypnotorchError(
                f"{type(self).__name__} takes (batch, [epochs,] {n_chans}, {self.n_times}), "
                f"but was given {tuple(x.shape)}."
            )
        features = self._features(x if x.ndim == 4 else x[:, None])
        result = features if return_features else self.head(features)
        return result if x.ndim == 4 else result[:, 0]

    def encode(self, x: Tensor) -> Tensor:
        """Embed single epochs: `(batch, channels, samples)` gives `(batch, n_embedding)`."""
        raise HypnotorchError(f"{type(self).__name__} has no encoder for single epochs.")

    def embed(self, x: Tensor) -> Tensor:
        """`(batch, epochs, channels, samples)` gives `(batch, epochs, n_embedding)`."""
        return self.encode(x.flatten(0, 1)).unflatten(0, x.shape[:2])

    def embed_stretch(self, x: Tensor, kept: slice) -> Tensor:
        """Embed the `kept` ones of `(epochs, channels, samples)`, each among its neighbours."""
        raise NotImplementedError

    def classify(self, embeddings: Tensor) -> Tensor:
        """Turn sequences of what `embed_stretch` gives into `(batch, epochs, n_outputs)`."""
        raise NotImplementedError

    def segment(self, x: Tensor, per_epoch: int) -> Tensor:
        """Stage each epoch of a sequence `per_epoch` times: `(batch, segments, n_outputs)`."""
        raise HypnotorchError(f"{type(self).__name__} gives one stage for each epoch.")

    def plots(self) -> list[Plot]:
        return []

    def untrained(self) -> "Network":
        """Return the same architecture with new weights."""
        return Network.from_config(self.get_config())

    def reset_head(self, n_outputs: int) -> None:
        """Replace the classifier by an untrained one."""
        self._require_positive(n_outputs=n_outputs)
        self.n_outputs = n_outputs
        self.head = self._new_head().to(next(self.parameters())).train(self.training)

    def get_config(self) -> dict[str, Any]:
        """Return the plain data from which `from_config` builds this architecture."""
        arguments = {**self.dimensions, **copy.deepcopy(self._arguments)}
        return {"name": type(self).__name__, "arguments": arguments}

    def as_target(self) -> dict[str, Any]:
        """Return the same as a config's `model.net` would have it."""
        return {"_target_": f"hypnotorch.models.{type(self).__name__}"} | copy.deepcopy(
            self._arguments
        )

    @classmethod
    def from_config(cls, config: Mapping[str, Any], *, network: NetworkClass | None = None) -> Self:
        """Build an untrained network. `network` names your own class, if it was built from one."""
        name = config["name"]
        if name not in cls._built_in:
            raise HypnotorchError(
                f"There is no network '{name}'. This release has {listing(sorted(cls._built_in))}."
            )
        return cls._expect(cls._built_in[name]._build(dict(config["arguments"]), network))

    def save_pretrained(
        self,
        folder: str | os.PathLike[str],
        *,
        channels: Sequence[str] | None = None,
        preprocessing: Mapping[str, Any] | None = None,
    ) -> None:
        """Write config.json and model.safetensors.

        A network trained elsewhere needs its `channels` and `preprocessing` to score nights.
        """
        if channels is not None:
            fits = self.any_channels or len(channels) == self.n_chans
            self._require(fits, f"it reads {self.n_chans} channels, not {len(channels)}")
            steps = Preprocessing(**{"sfreq": self.sfreq, **(preprocessing or {})})
            self.pipeline = Pipeline.for_channels(channels, steps, self.n_outputs)
        self._require(channels is not None or not preprocessing, "preprocessing needs channels")
        storage.save(Path(folder), self.get_config(), self.pipeline, self.state_dict())

    @classmethod
    def from_pretrained(
        cls,
        source: str | os.PathLike[str],
        *,
        n_outputs: int | None = None,
        network: NetworkClass | None = None,
        revision: str | None = None,
    ) -> Self:
        """Load a folder, a published model's name or a Hugging Face Hub id, in evaluation mode.

        A different `n_outputs` gives a new, untrained head.
        """
        from hypnotorch.models import published  # which builds on this module

        if published.is_published(source):
            model = cls._expect(published.load(str(source)))
        else:
            model = cls._load(hub.locate(source, revision), network)
        if n_outputs not in (None, model.n_outputs):
            model.reset_head(n_outputs or 0)
        if model.pipeline and len(model.pipeline.stages or ()) != model.n_outputs:
            model.pipeline = replace(model.pipeline, stages=None)  # Its head is untrained.
        return model.eval()

    def push_to_hub(self, repo_id: str, *, private: bool = True, token: str | None = None) -> str:
        """Upload the model with a model card, and return the commit's URL."""
        card = hub.model_card(repo_id, self.get_config(), self.pipeline)
        return hub.push(repo_id, self.save_pretrained, card, private=private, token=token)

    def input_pipeline(self) -> Pipeline:
        """Return the channels and preprocessing."""
        if self.pipeline is None:
            raise HypnotorchError(
                "This model does not say which channels and preprocessing it needs. Save it "
                "with `save_pretrained(folder, channels=[...], preprocessing={...})`."
            )
        n_times = self.pipeline.preprocessing.n_times
        self._require(
            self.n_times == n_times, f"an epoch has {n_times} samples, and it reads {self.n_times}"
        )
        return self.pipeline

    def staging_pipeline(self) -> Pipeline:
        """Return the same, if this network can stage a night."""
        pipeline = self.input_pipeline()
        if len(pipeline.stages or ()) != self.n_outputs:
            raise HypnotorchError(
                "This model has no classifier that was trained on sleep stages. Give it one with "
                "`init=` its folder, or with `ssl=linear_probe` and `ssl.encoder=` its folder."
            )
        return pipeline

    def montage(self) -> Montage:
        return self.input_pipeline().montage(self.any_channels)

    def first_convolutions(self) -> list[nn.Parameter]:
        """The weights that a recipe's `first_layer_l2` applies to."""
        raise HypnotorchError(f"{type(self).__name__} takes no first_layer_l2: set it to 0.")

    def encoder_parameters(self) -> list[nn.Parameter]:
        """The parameters that `encode` uses."""
        return [p for name, p in self.named_parameters() if not name.startswith("head.")]

    def trained_parameters(self) -> list[nn.Parameter]:
        """The parameters that `forward` uses."""
        return list(self.parameters())

    @classmethod
    def _expect(cls, network: "Network") -> Self:
        if not isinstance(network, cls):
            raise HypnotorchError(
                f"This is a {type(network).__name__}, not a {cls.__name__}. "
                "`hypnotorch.models.from_pretrained` loads any network."
            )
        return network

    @classmethod
    def _load(cls, folder: Path, network: NetworkClass | None) -> Self:
        config, pipeline, weights = storage.load(folder)
        try:
            with torch.random.fork_rng(devices=[]):  # Leave the caller's random numbers alone.
                model = cls.from_config(config, network=network)
            model.load_state_dict(weights)
        except HypnotorchError as error:
            raise HypnotorchError(f"{folder}: {error}") from error
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise storage.damaged(folder, error) from error
        model.pipeline = pipeline
        return model

    @classmethod
    def _build(cls, arguments: dict[str, Any], network: NetworkClass | None) -> "Network":
        return cls(**arguments)

    def _features(self, x: Tensor) -> Tensor:
        """`(batch, epochs, channels, samples)` gives `(batch, epochs, n_features)`."""
        return self.embed(x)

    def _new_head(self) -> nn.Module:
        return nn.Linear(self.n_features, self.n_outputs)

    def _remember(self, scope: Mapping[str, Any]) -> None:
        """Keep the constructor's own arguments, given its `locals()`, for `get_config`."""
        skipped = ("self", "dimensions", "__class__")
        self._arguments = {name: value for name, value in scope.items() if name not in skipped}

    def _require(self, condition: object, fault: str) -> None:
        if not condition:
            raise HypnotorchError(f"{type(self).__name__} cannot work: {fault}.")

    def _require_positive(self, **values: float) -> None:
        for name, value in values.items():
            self._require(value > 0, f"{name} is {value}, but must be positive")


class Wrapper(Network):
    """Another classifier on a network, which keeps its input and its embeddings."""

    encoder: Network

    def __init__(self, inner: Network, n_outputs: int) -> None:
        super().__init__(**inner.dimensions | {"n_outputs": n_outputs})
        self.recipe, self.n_embedding = inner.recipe, inner.n_embedding
        self.any_channels, self.embeds_in_context = inner.any_channels, inner.embeds_in_context
        self.lowest_sfreq, self.long_convolutions = inner.lowest_sfreq, inner.long_convolutions

    @property
    def backbone(self) -> Network:
        return self.encoder.backbone

    def encode(self, x: Tensor) -> Tensor:
        return self.encoder.encode(x)

    def embed(self, x: Tensor) -> Tensor:
        return self.encoder.embed(x)

    def embed_stretch(self, x: Tensor, kept: slice) -> Tensor:
        return self.encoder.embed_stretch(x, kept)

    def encoder_parameters(self) -> list[nn.Parameter]:
        return self.encoder.encoder_parameters()

    def first_convolutions(self) -> list[nn.Parameter]:
        return self.encoder.first_convolutions()

    def plots(self) -> list[Plot]:
        return self.encoder.plots()
