"""Rules on the source that no linter holds."""

import ast
import re

from helpers import ROOT

SOURCE = ROOT / "src/hypnotorch"
EDGES = ("cli", "experiments", "reports", "compat")  # `compat` migrates the configs of old runs.
FLAG_OR_KEY = re.compile(
    r"(?<![\w-])--[a-z]|\b(?:data|model|ssl|trainer|hydra|logger)(?:\.[a-z_]+|=)"
)
# Other programs' commands, files, attributes of our objects, and a phrase that results store.
OTHER = re.compile(
    r"^git |tensorboard --|mlflow ui|-per-node|^hypnotorch\.|^data\.(batch|datamodule)$"
    r"|model\.(safetensors|onnx)|data\.(with_sampling|stage_names)|^ \(data=$"
)


def test_only_the_edges_name_a_flag_or_a_config_key():
    found = {}
    for path in SOURCE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [str(n.value) for n in nodes if isinstance(n, ast.Constant) and n not in docstrings]
        found[path.relative_to(SOURCE)] = [
            text for text in texts if FLAG_OR_KEY.search(text) and not OTHER.search(text)
        ]
    assert any(found.values())
    assert {path: own for path, own in found.items() if own and path.parts[0] not in EDGES} == {}
