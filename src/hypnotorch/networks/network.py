"""The API that every network shares."""

import copy
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypedDict

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.compat.members import NetworkOfRelease03, unwrap_subclass
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.networks import storage
from hypnotorch.networks.interfaces import EmbedsInContext
from hypnotorch.networks.user_classes import NetworkClass, class_path, construct, trusted_class
from hypnotorch.pipeline import Pipeline
from hypnotorch.preprocessing import Preprocessing

_SUBCLASS = "Subclass"  # what a saved config calls any subclass that the user wrote
_EPOCHS_AT_ONCE = 256


class Dimensions(TypedDict, total=False):
    """The sizes of a network's input and output. Give any that imply the rest."""

    n_chans: int | None
    n_outputs: int
    sfreq: float | None
    n_times: int | None
    input_window_seconds: float | None
    chs_info: Any  # MNE's `info["chs"]`, or the whole `info`, which also gives sfreq


class InferenceWindows(NamedTuple):
    """The windows in which a network reads a night: `epochs` long, and `batch` at a time."""

    epochs: int = 1
    overlap: int = 0  # further epochs on each side of a window, for context only
    batch: int = 256
    step: int | None = None  # whole windows begin this far apart, and their votes are averaged
    skips_blanks: bool = False  # gaps and flat epochs are left out, and not read as zeros
    # If set, each epoch is embedded once among this many around it, by `embed_stretch`, and
    # only `classify` runs on the windows.
    embedding_window: int | None = None
    adds_logs: bool = False  # With it, the votes are averaged as log probabilities.


class NetworkPlot(NamedTuple):
    """A figure of a network's own, for the report of a run."""

    name: str
    title: str
    draw: Callable[[Any], None]  # on Matplotlib axes


class Limits(NamedTuple):
    """What a network cannot do, which hypnotorch warns of or works around."""

    lowest_sfreq: float = 0.0  # It is known to do poorly on slower recordings.
    long_convolutions: bool = False  # over 65,536 samples, which macOS before 15.1 refuses
    fixed_length_in_onnx: bool = False  # Its ONNX file takes just `context_epochs` epochs.


class Network(NetworkOfRelease03, nn.Module):
    """The base class of every sleep stager.

    `(batch, channels, samples)` gives `(batch, n_outputs)`, and
    `(batch, epochs, channels, samples)` gives `(batch, epochs, n_outputs)`.
    """

    # Only classes of this package are listed, so a saved name can never select other code.
    _built_in: ClassVar[dict[str, type["Network"]]] = {}

    head: nn.Module
    n_features: int  # what the head reads for each epoch
    n_embedding: int | None = None  # what `encode` gives, if there is an epoch encoder

    # `interfaces.py` has what only some networks offer.
    model_name = "chambon"  # the `model=` that fine-tunes it, unless its file names another
    any_channels = False  # it takes any number of channels, in any order
    context_epochs = 1  # how many epochs it needs to see to do its best
    inference_windows = InferenceWindows()
    limits = Limits()

    pipeline: Pipeline | None = None  # its channels and preprocessing, once it has seen data

    _saved_name: ClassVar[str] = _SUBCLASS
    _given: dict[str, Any]  # the arguments of the constructor's call, without the sizes

    def __init_subclass__(cls, saved_name: str | None = None) -> None:
        cls._saved_name = _SUBCLASS
        if cls.__module__.startswith("hypnotorch.networks.") and cls.__module__ != __name__:
            cls._saved_name = saved_name or cls.__name__
            Network._built_in[cls._saved_name] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Keep the constructor's arguments, which `get_config` must give back."""
        network = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        given = dict(zip(names, args, strict=False)) | kwargs
        network._given = {k: v for k, v in given.items() if k not in Dimensions.__annotations__}
        return network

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
        # A built-in network is saved with its defaults too, so that later ones cannot change it.
        defaults = type(self).__init__.__kwdefaults__ or {}
        self._arguments: dict[str, Any] = defaults | self._given

    @property
    def input_window_seconds(self) -> float:
        """The length of an epoch."""
        return self.n_times / self.sfreq

    @property
    def dimensions(self) -> Dimensions:
        """The sizes of the input and the output."""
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
        """Embed sequences `(batch, epochs, channels, samples)`, an epoch at a time."""
        return self.encode(x.flatten(0, 1)).unflatten(0, x.shape[:2])

    def embed_stretch(self, x: Tensor, kept: slice) -> Tensor:
        """Embed the `kept` ones of `(epochs, channels, samples)`, each among its neighbours."""
        return torch.cat([self.encode(part) for part in x[kept].split(_EPOCHS_AT_ONCE)])

    def classify(self, embeddings: Tensor) -> Tensor:
        """Turn sequences of what `embed_stretch` gives into `(batch, epochs, n_outputs)`."""
        raise NotImplementedError

    def fit_statistics(self, batches: Iterable[Tensor]) -> None:
        """Measure the training set, in batches of `(epochs, channels, samples)`, before training.

        Override it to keep what you need in buffers, which are saved with the weights.
        """

    def plots(self) -> list[NetworkPlot]:
        """Return the figures that this network adds to the report of a run."""
        return []

    def untrained(self) -> "Network":
        """Return the same architecture with new weights."""
        return Network.from_config(self.get_config(), network=type(self))

    def reset_head(self, n_outputs: int) -> None:
        """Replace the classifier by an untrained one."""
        self._require_positive(n_outputs=n_outputs)
        self.n_outputs = n_outputs
        self.head = self._new_head().to(next(self.parameters())).train(self.training)

    def get_config(self) -> dict[str, Any]:
        """Return the plain data from which `from_config` builds this architecture."""
        if self._saved_name == _SUBCLASS:
            options = self.as_target()
            arguments = {"class": options.pop("_target_"), "options": options}
        else:
            arguments = copy.deepcopy(self._arguments)
        return {"name": self._saved_name, "arguments": {**self.dimensions, **arguments}}

    def as_target(self) -> dict[str, Any]:
        """Return the architecture as a config's `model.net` has it."""
        if self._saved_name != _SUBCLASS:
            target, options = f"hypnotorch.models.{type(self).__name__}", self._arguments
        else:
            target, options = class_path(type(self)), self._given
        return {"_target_": target, **copy.deepcopy(options)}

    @classmethod
    def from_config(cls, config: Mapping[str, Any], *, network: NetworkClass | None = None) -> Self:
        """Build an untrained network. `network` names your own class, if it was built from one."""
        name, arguments = config["name"], dict(config["arguments"])
        if name == _SUBCLASS:
            named = network or (None if cls is Network or cls in cls._built_in.values() else cls)
            own, options = trusted_class(arguments.pop("class"), named), arguments.pop("options")
            return cls.check_instance(construct(own, arguments, options))
        if name not in cls._built_in:
            raise HypnotorchError(
                f"There is no network '{name}'. This release has {listing(sorted(cls._built_in))}."
            )
        return cls.check_instance(cls._built_in[name]._build(arguments, network))

    @classmethod
    def check_instance(cls, network: nn.Module) -> Self:
        """Return `network` if it is of this class, and refuse it otherwise."""
        if not isinstance(network, cls):
            raise HypnotorchError(
                f"This is a {type(network).__name__}, not a {cls.__name__}. "
                "`hypnotorch.models.from_pretrained` loads any network."
            )
        return network

    def save_pretrained(
        self,
        folder: str | os.PathLike[str],
        *,
        channels: Sequence[str] | None = None,
        preprocessing: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the network to `folder`, as config.json and model.safetensors.

        A network trained elsewhere needs its `channels` and `preprocessing` to score nights.
        """
        if channels is not None:
            if not self.any_channels and len(channels) != self.n_chans:
                raise HypnotorchError(
                    f"{type(self).__name__} reads {self.n_chans} channels, not {len(channels)}."
                )
            sizes = {"sfreq": self.sfreq, "epoch_seconds": round(self.input_window_seconds, 6)}
            steps = Preprocessing(**{**storage.NO_SCALING, **sizes, **(preprocessing or {})})
            self.pipeline = Pipeline.for_channels(channels, steps, self.n_outputs)
        elif preprocessing:
            raise HypnotorchError("save_pretrained's preprocessing needs channels. Give both.")
        description = storage.describe(self.get_config(), self.pipeline)
        storage.write_folder(Path(folder).expanduser(), description, self.state_dict())

    @classmethod
    def from_pretrained(cls, source: str | os.PathLike[str], **options: Any) -> Self:
        """Load a model as `hypnotorch.models.from_pretrained` does, if it is of this class."""
        from hypnotorch.models import from_pretrained  # which needs every network

        if not cls.__module__.startswith("hypnotorch."):
            options.setdefault("network", cls)
        return cls.check_instance(from_pretrained(source, **options))

    def push_to_hub(self, repo_id: str, *, private: bool = True, token: str | None = None) -> str:
        """Upload the network with a model card, and return the commit's URL."""
        from hypnotorch.models import push_to_hub

        return push_to_hub(self, repo_id, private=private, token=token)

    def first_convolutions(self) -> list[nn.Parameter]:
        """Return the weights that a recipe's `first_layer_l2` applies to."""
        raise HypnotorchError(f"{type(self).__name__} takes no first_layer_l2: set it to 0.")

    def encoder_parameters(self) -> list[nn.Parameter]:
        """Return the parameters that `encode` uses."""
        return [p for name, p in self.named_parameters() if not name.startswith("head.")]

    def trained_parameters(self) -> list[nn.Parameter]:
        """Return the parameters that `forward` uses."""
        return list(self.parameters())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if self._saved_name == _SUBCLASS and not hasattr(self, "module"):
            unwrap_subclass(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @classmethod
    def _build(cls, arguments: dict[str, Any], network: NetworkClass | None) -> "Network":
        return cls(**arguments)

    def _features(self, x: Tensor) -> Tensor:
        """`(batch, epochs, channels, samples)` gives `(batch, epochs, n_features)`."""
        return self.embed(x)

    def _new_head(self) -> nn.Module:
        return nn.Linear(self.n_features, self.n_outputs)

    def _require(self, condition: object, fault: str) -> None:
        if not condition:
            raise HypnotorchError(f"{type(self).__name__} cannot work: {fault}.")

    def _require_positive(self, **values: float) -> None:
        for name, value in values.items():
            self._require(value > 0, f"{name} is {value}, but must be positive")


class NetworkWrapper(Network):
    """A network under another classifier, which keeps its input and its embeddings."""

    encoder: Network
    passes_on: ClassVar[tuple[type, ...]] = (EmbedsInContext,)  # of the encoder's interfaces

    def __init__(self, inner: Network, n_outputs: int) -> None:
        super().__init__(**inner.dimensions | {"n_outputs": n_outputs})
        self.model_name, self.n_embedding = inner.model_name, inner.n_embedding
        self.any_channels, self.limits = inner.any_channels, inner.limits

    @property
    @override
    def backbone(self) -> Network:
        return self.encoder.backbone

    @override
    def encode(self, x: Tensor) -> Tensor:
        return self.encoder.encode(x)

    @override
    def embed(self, x: Tensor) -> Tensor:
        return self.encoder.embed(x)

    @override
    def embed_stretch(self, x: Tensor, kept: slice) -> Tensor:
        return self.encoder.embed_stretch(x, kept)

    @override
    def fit_statistics(self, batches: Iterable[Tensor]) -> None:
        self.encoder.fit_statistics(batches)

    @override
    def encoder_parameters(self) -> list[nn.Parameter]:
        return self.encoder.encoder_parameters()

    @override
    def first_convolutions(self) -> list[nn.Parameter]:
        return self.encoder.first_convolutions()

    @override
    def plots(self) -> list[NetworkPlot]:
        return self.encoder.plots()
