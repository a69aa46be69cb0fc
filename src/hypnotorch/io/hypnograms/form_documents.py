"""Lists and records in JSON, NumPy and MATLAB files, however deep they lie."""

import io
import json
import struct
import warnings
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from hypnotorch.errors import HypnotorchError
from hypnotorch.io import limits
from hypnotorch.io.hypnograms.table import FileContents, Table
from hypnotorch.io.hypnograms.table_layouts import are_masks, stages_of_masks

_MAX_DEPTH = 8
_HDF5_MAT = b"MATLAB 7.3"


def read_json(text: str, path: Path) -> FileContents:
    """Return the lists and records of a JSON document as tables."""
    lists, records, commas = text.count("["), text.count("{"), text.count(",")
    # Counted before parsing: rows are lists or records, or else the entries of a few lists.
    is_flat = lists + records < 1000
    entries = max(part.count(",") for part in text.split("[")) if is_flat else 0
    limits.check_table_size(path, max(lists, records, entries), commas)
    try:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or not text.startswith("{"):
                raise
            content = [json.loads(line) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise HypnotorchError(f"{path} is not valid JSON ({error}). Export it again.") from error
    return _contents("JSON", content, path)


def is_array_file(content: bytes) -> bool:
    """Whether this is a .npy or a .mat file."""
    return content.startswith((b"\x93NUMPY", b"MATLAB 5.0", _HDF5_MAT))


def read_arrays(content: bytes, path: Path) -> FileContents:
    """Return the arrays of a .npy or a .mat file as tables."""
    form = "MATLAB" if content.startswith(b"MATLAB") else "NumPy"
    try:
        if form == "NumPy":  # Mapping it checks the stated shape, and never unpickles.
            found = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            found = _load_matlab(content, path)
    except HypnotorchError:
        raise
    except Exception as error:  # NumPy, SciPy and h5py raise all kinds on a damaged file.
        raise HypnotorchError(
            f"{path} is not a readable {form} file ({str(error).rstrip('.')}). "
            "Save the stages as a plain array of numbers or strings, or as text."
        ) from error
    return _contents(form, found, path)


def _load_matlab(content: bytes, path: Path) -> dict[str, Any]:
    from pymatreader import read_mat

    if content.startswith(_HDF5_MAT) and (stages := _hdf5_masks(content, path)):
        return {"stages": stages}
    limits.check_text_size(path, _unpacked_size(content))
    with warnings.catch_warnings(action="ignore"):  # about classes that it cannot convert
        variables = read_mat(path)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _hdf5_masks(content: bytes, path: Path) -> list[str]:
    """Read a mask for each stage and nothing else, since the whole file may be very large."""
    import h5py

    groups = []
    with h5py.File(io.BytesIO(content)) as file:
        file.visititems(
            lambda _, item: groups.append(item) if isinstance(item, h5py.Group) else None
        )
        for group in filter(are_masks, [file, *groups]):
            limits.check_mask_size(path, sum(mask.nbytes for mask in group.values()))
            return stages_of_masks({name: mask[()] for name, mask in group.items()})
    return []


def _unpacked_size(content: bytes) -> int:
    """Return the bytes in a MATLAB file's variables, counting only until they pass the limit."""
    sizes: list[int] = []
    if content.startswith(_HDF5_MAT):
        import h5py

        with h5py.File(io.BytesIO(content)) as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        return sum(sizes)
    position, total = 128, 0
    while position + 8 <= len(content) and total <= limits.MAX_TEXT_BYTES:
        order = "<" if content[126:128] == b"IM" else ">"
        kind, size = struct.unpack_from(f"{order}II", content, position)
        position += 8 + size
        if kind == 15:  # compressed
            packed = content[position - size : position]
            size = len(zlib.decompressobj().decompress(packed, limits.MAX_TEXT_BYTES + 1))
        total += size
    return total


def _contents(form: str, content: Any, path: Path) -> FileContents:
    contents = FileContents(form)
    _collect(_unwrap(content, path), (), contents, path)
    return contents


def _unwrap(value: Any, path: Path) -> Any:
    """Turn an array into lists, and so too pandas' {"0": ..., "1": ...}."""
    if isinstance(value, np.ndarray):
        limits.check_table_size(path, max(value.shape, default=0), value.size)
        if value.dtype.names:
            return {name: value[name] for name in value.dtype.names}
        return value.squeeze().tolist()
    if isinstance(value, dict) and (first := next(iter(value), None)) in ("0", "1"):
        in_order = [*value] == [str(i + int(first)) for i in range(len(value))]
        return list(value.values()) if in_order else value
    return value


def _is_single(value: Any) -> bool:
    return not isinstance(value, list | dict | np.ndarray)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bytes):
        return value.decode("latin-1").strip()
    return "" if value is None or not _is_single(value) else str(value)


def _collect(value: Any, place: tuple[str, ...], contents: FileContents, path: Path) -> None:
    """Add the tables in `value`: lists of records, of rows or of cells, and lists side by side."""
    if len(place) > _MAX_DEPTH:
        return
    if isinstance(value, dict):
        shapes = {getattr(item, "shape", None) for item in value.values()}
        if are_masks(value) and len(shapes) == 1 and any(shapes):
            contents.tables.append(Table.of_columns([("stage", stages_of_masks(value))], place))
            return
        if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
            rows = [list(map(_cell, row)) for row in value["data"] if isinstance(row, list)]
            contents.tables.append(Table.of_rows(list(map(_cell, value["columns"])), rows, place))
            return
        by_length = defaultdict(list)
        for key, item in ((key, _unwrap(item, path)) for key, item in value.items()):
            if _is_single(item):
                contents.state(key, _cell(item))
            elif isinstance(item, list) and all(map(_is_single, item)):
                limits.check_table_size(path, len(item))
                by_length[len(item)].append((key, list(map(_cell, item))))
            else:
                _collect(item, (*place, key), contents, path)
        for columns in by_length.values():
            contents.tables.append(Table.of_columns(columns, (*place, columns[0][0])))
    elif isinstance(value, list) and value:
        limits.check_table_size(path, len(value))
        contents.tables += _tables_of_list(value, place)
        if len(value) <= 100:  # A few entries may each wrap a table, as ScoringHero's do.
            for index, item in enumerate(value, start=1):
                if not _is_flat(item):
                    _collect(item, (*place, str(index)), contents, path)


def _is_flat(item: Any) -> bool:
    inner = item.values() if isinstance(item, dict) else item if isinstance(item, list) else ()
    return all(map(_is_single, inner))


def _tables_of_list(items: list[Any], place: tuple[str, ...]) -> list[Table]:
    kinds = set(map(type, items))
    if dict in kinds:
        records = [item if isinstance(item, dict) else {} for item in items]
        return [Table.of_records([{k: _cell(v) for k, v in r.items()} for r in records], place)]
    if kinds == {list} and len(items) == 1:
        return _tables_of_list(items[0], place) if _is_flat(items[0]) else []
    if kinds == {list}:
        rows = [list(map(_cell, item)) for item in items]
        if len(rows) <= 4 and len(rows[0]) > 8:  # a few columns, stored as rows
            return [Table.of_columns([("", r) for r in rows if len(r) == len(rows[0])], place)]
        return [Table.of_rows([], rows, place)]
    if list in kinds:
        return []
    return [Table.of_columns([("", list(map(_cell, items)))], place)]
