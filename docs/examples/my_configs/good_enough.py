from lightning import Callback, LightningModule, Trainer


class GoodEnough(Callback):
    """Stop once the validation κ has reached a goal."""

    def __init__(self, kappa: float) -> None:
        self.kappa = kappa

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.callback_metrics["val/kappa"] >= self.kappa:
            trainer.should_stop = True
