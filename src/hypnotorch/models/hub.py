"""Models on the Hugging Face Hub."""

import os
import re
import tempfile
from pathlib import Path

from hypnotorch.errors import HypnotorchError, certificate_error, first_line, require_extra
from hypnotorch.networks import Network
from hypnotorch.networks.storage import CONFIG, WEIGHTS

_CARD = """\
---
library_name: hypnotorch
tags: [sleep-staging, eeg]
---

# {repo_id}

A {name} for sleep staging in {seconds:g}-second epochs.
It is a research tool, not a medical device.

{facts}

```python
import hypnotorch

night = hypnotorch.score("night.edf", "{repo_id}")
```
"""


def find_folder(source: str | os.PathLike[str], revision: str | None = None) -> Path:
    """Return the folder of a model, given that folder, its run's folder or a Hub id."""
    path = Path(source).expanduser()
    if path.is_dir():
        return (
            path / "model" if (path / "model").is_dir() and not (path / CONFIG).exists() else path
        )
    if path.name in (CONFIG, WEIGHTS) and path.is_file():
        return path.parent
    # A mistyped RUN/model looks like an id, and should not be sent anywhere.
    is_id = isinstance(source, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)
    if not is_id or path.parent.exists() or path.name == "model":
        raise HypnotorchError(
            f"{source} is not a model folder. Give the model/ folder of a finished run, "
            "a published model like robustsleepnet, or a Hugging Face Hub id like owner/name."
        )
    require_extra("huggingface_hub", "hub", f"{source} is not a folder, and loading from the Hub")
    from huggingface_hub import hf_hub_download

    try:
        folder = Path(hf_hub_download(str(source), CONFIG, revision=revision)).parent
        # The folder is named after its commit: take the weights from the same one.
        hf_hub_download(str(source), WEIGHTS, revision=folder.name)
    except Exception as error:  # The client raises its own, httpx's and the system's errors.
        if fault := certificate_error(error):
            raise HypnotorchError(f"{source} could not be downloaded: {fault}.") from error
        raise HypnotorchError(
            f"{source} is not a folder, and the Hub did not give it ({first_line(error)}). "
            "Check the name, and for a private model run `hf auth login`."
        ) from error
    return folder


def _model_card(repo_id: str, network: Network) -> str:
    pipeline = network.pipeline
    facts = [f"Input: {network.n_chans} channel(s) at {network.sfreq:g} Hz"]
    if pipeline:
        steps = pipeline.preprocessing.describe()
        facts += [f"Channels: {', '.join(pipeline.channels)}", f"Preprocessing: {steps}"]
    trained_on = pipeline and pipeline.trained_on
    facts.append(f"Trained on: {trained_on.summary() if trained_on else 'not recorded'}")
    if trained_on and trained_on.simulated:
        facts.append("**Trained on simulated data: its stages mean nothing for real nights.**")
    listed = "\n".join(f"- {fact}" for fact in facts)
    return _CARD.format(
        repo_id=repo_id,
        name=type(network.backbone).__name__,
        seconds=network.input_window_seconds,
        facts=listed,
    )


def push_to_hub(
    network: Network, repo_id: str, *, private: bool = True, token: str | None = None
) -> str:
    """Upload a network with a model card, and return the commit's URL."""
    require_extra("huggingface_hub", "hub", "Pushing to the Hub")
    from huggingface_hub import HfApi

    api = HfApi(token=token)
    with tempfile.TemporaryDirectory() as folder:
        network.save_pretrained(folder)
        Path(folder, "README.md").write_text(_model_card(repo_id, network), encoding="utf-8")
        try:
            repo = api.create_repo(repo_id, private=private, exist_ok=True)
            # The Hub ignores `private` for a repository that exists.
            if not private or api.repo_info(repo.repo_id).private:
                return str(api.upload_folder(repo_id=repo.repo_id, folder_path=folder).commit_url)
        except Exception as error:
            raise HypnotorchError(
                f"The Hub did not take {repo_id} ({first_line(error)}). Check `hf auth login`."
            ) from error
    raise HypnotorchError(
        f"{repo_id} is public, so nothing was uploaded. Make it private on the Hub, or give "
        "private=False."
    )
