"""Repeated XML elements as tables: NSRR, Profusion, Philips RML, Wonambi and their like."""

import re
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from hypnotorch.errors import HypnotorchError
from hypnotorch.io import limits
from hypnotorch.io.hypnograms.table import FileContents, Table

# What the codes in a list of <SleepStage> mean.
_PROFUSION = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N4", "5": "R", "6": "?", "9": "?"}
_MAX_DEPTH = 16


def read_xml(text: str, path: Path) -> FileContents:
    """Return a table for each kind of element that repeats."""
    limits.check_table_size(path, text.count("</") + text.count("/>"), text.count("<"))
    try:
        # The text is decoded already, so its declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL))
    except DefusedXmlException as error:
        raise HypnotorchError(
            f"{path} declares XML entities, which are never expanded. Export it without them."
        ) from error
    except ParseError as error:
        raise HypnotorchError(
            f"{path} is not well-formed XML ({error}). Export it again."
        ) from error
    contents = FileContents("XML")
    _collect(root, (), contents, in_record=False)
    return contents


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _fields(element: Element) -> dict[str, str]:
    """Return an element's attributes, and its text or that of its plain children."""
    fields = {_local(key): value.strip() for key, value in element.attrib.items()}
    for leaf in [child for child in element if not len(child)] if len(element) else [element]:
        if text := (leaf.text or "").strip():
            fields.setdefault(_local(leaf.tag), text)
    return fields


def _collect(
    parent: Element, place: tuple[str, ...], contents: FileContents, *, in_record: bool
) -> None:
    groups = defaultdict(list)
    for child in parent:
        groups[child.tag].append(child)
    for key, group in groups.items():
        tag = _local(key)
        if len(group) > 1 or not in_record:
            records = [_fields(element) for element in group]
            is_code_list = tag.lower() == "sleepstage" and not len(group[0])
            if len(group) > 1 or len(records[0]) > 1 or is_code_list:
                contents.tables.append(Table.of_records(records, (*place, tag)))
                for column in contents.tables[-1].columns if is_code_list else ():
                    column.levels = _PROFUSION
            else:
                for name in (tag, f"{_local(parent.tag)} {tag}"):
                    contents.state(name, records[0].get(tag, ""))
        for index, element in enumerate(group, start=1):
            if len(element) and len(place) < _MAX_DEPTH:
                name = element.get("name") or (f"{tag} {index}" if len(group) > 1 else tag)
                _collect(element, (*place, name), contents, in_record=in_record or len(group) > 1)
