"""The config of a tracker. It imports no Lightning, so that a mistake is reported at once."""

from typing import Literal

from pydantic import Field

from hypnotorch.options import Options


class LoggerOptions(Options):
    """The keys under `logger`."""

    name: Literal["csv", "wandb", "mlflow", "tensorboard"]
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: list[str] = Field(default_factory=list)
    offline: bool = False
    tracking_uri: str | None = None
