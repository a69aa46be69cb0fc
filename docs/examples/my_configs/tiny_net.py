import torch
from torch import nn


class TinyNet(nn.Module):
    def __init__(self, n_chans: int, n_outputs: int, width: int = 16) -> None:
        super().__init__()
        self.conv = nn.Conv1d(n_chans, width, kernel_size=50, stride=5)
        self.classifier = nn.Linear(width, n_outputs)

    def encode(self, x: torch.Tensor) -> torch.Tensor:  # optional: lets `ssl=` pre-train it
        return self.conv(x).square().mean(dim=-1).add(1e-6).log()

    def forward(self, x: torch.Tensor) -> torch.Tensor:  # (batch, channels, samples)
        return self.classifier(self.encode(x))
