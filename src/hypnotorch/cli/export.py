"""`hypnotorch export`: a model as an ONNX file."""

import argparse
from pathlib import Path

from hypnotorch.errors import HypnotorchError


def run(command: str, arguments: list[str]) -> int:
    """Export a model, and say what the file takes."""
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}",
        description="Write a model as an ONNX file, and check it against PyTorch.",
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model's folder, a published name or a Hub id")
    add("--onnx", type=Path, required=True, metavar="FILE", help="the file to write")
    add("--network", metavar="MODULE.CLASS", help="your own class, if the model is built from one")
    args = parser.parse_args(arguments)
    if args.onnx.is_dir() or (args.onnx.exists() and args.onnx.suffix != ".onnx"):
        raise HypnotorchError(f"{args.onnx} exists, and is no ONNX file. Name one like model.onnx.")
    from hypnotorch.models import from_pretrained, onnx

    network = from_pretrained(args.model, network=args.network)
    difference = onnx.export_onnx(network, args.onnx)
    shape = ", ".join(map(str, onnx.input_shape(network)))
    print(f"{args.onnx} takes x as ({shape}), and gives logits.")
    print(f"Its probabilities are within {difference:.1g} of PyTorch's.")
    return 0
