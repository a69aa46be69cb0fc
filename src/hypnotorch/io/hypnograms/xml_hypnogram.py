"""Hypnograms in NSRR and Compumedics Profusion XML."""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import EPOCH_SECONDS, Hypnogram
from hypnotorch.io.hypnograms.stage_events import from_events, from_list
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions, integer_code
from hypnotorch.io.recordings.recording import Event
from hypnotorch.io.tables import number

_PROFUSION = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "5": "R", "6": "?", "9": "?"}


def read_xml(text: str, name: str, options: HypnogramOptions) -> Hypnogram:
    try:
        # The text is decoded already, so its declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL))
    except DefusedXmlException as error:
        raise HypnotorchError(
            f"{name} declares XML entities, which are never expanded. Export it without them."
        ) from error
    except ParseError as error:
        raise HypnotorchError(
            f"{name} is not well-formed XML ({error}). Export it again."
        ) from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    length = number(_text(root, ".//epochlength")) or EPOCH_SECONDS
    if length != (options.epoch_seconds or EPOCH_SECONDS):
        raise HypnotorchError(
            f"{name} is scored in epochs of {length:g} s. With "
            f"{options.flag('epoch_seconds', f'{length:g}')}, each 30-second epoch gets the stage "
            "that fills most of it."
        )
    if labels := [(stage.text or "").strip() for stage in root.iter("sleepstage")]:
        own = {integer_code(code) for code in options.stage_map}
        usual = {code: stage for code, stage in _PROFUSION.items() if int(code) not in own}
        return from_list(labels, name, replace(options, stage_map=usual | dict(options.stage_map)))
    events = []
    for element in root.iter("scoredevent"):
        label = _text(element, "eventconcept") or _text(element, "name")
        onset, duration = number(_text(element, "start")), number(_text(element, "duration"))
        if _text(element, "eventtype") and "stage" not in _text(element, "eventtype").lower():
            continue
        if onset is None or (duration is None and _text(element, "duration")):
            raise HypnotorchError(
                f"{name} has a '{label}' without a readable Start and Duration. Export it again."
            )
        events.append(Event(onset, duration, label))
    return from_events(events, name, options)


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()
