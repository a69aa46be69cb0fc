"""What exists only so that programs and files of earlier releases keep working.

Nothing here is needed to understand today's code. The modules `folder`, `simulated`, `sleep_edf`
and `source` in `data/` have the same purpose, and must stay at the paths that users name.
"""

import importlib
from typing import Any

_PRETEXT = "hypnotorch.tasks.pretext"
_MOVED = {
    f"{_PRETEXT}.Pretext": "hypnotorch.compat.pretext",
    f"{_PRETEXT}.check_other_nights": "hypnotorch.compat.pretext",
    f"{_PRETEXT}.draw_from_other_nights": "hypnotorch.data.pretext_sampling",
}


def moved_name(module: str, name: str) -> Any:
    """Return what an earlier release had under `name` in `module`."""
    if f"{module}.{name}" not in _MOVED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MOVED[f"{module}.{name}"]), name)
