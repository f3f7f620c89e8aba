"""The types of the messages, the manual and what is really sent say the same."""

import re
from pathlib import Path
from typing import get_args, get_type_hints, is_typeddict

import pytest
from support import CURVE, at, noise
from testbed.simulated_network import PINNED, replayed

from rpstream import messages
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected

MANUAL = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
TYPES = {get_args(get_type_hints(kind)["type"])[0]: kind for kind in get_args(messages.Message)}


def nested_fields(kind):
    if is_typeddict(kind):
        return set(hints := get_type_hints(kind)).union(*map(nested_fields, hints.values()))
    return set().union(*map(nested_fields, get_args(kind)))


def documented(heading):
    """The names in the first column of a section's tables, and those anywhere in them."""
    rows = re.findall(r"^\|(.*?)\|(.*)", MANUAL.partition(f"{heading}\n")[2].partition("\n#")[0], re.MULTILINE)
    return ({name for row in rows for name in re.findall(r"`(\w+)`", "".join(row[:count]))} for count in (1, 2))


@pytest.mark.parametrize("name", TYPES)
def test_the_manual_has_each_field_and_no_other(name):
    listed, mentioned = documented(f"### `{name}`")
    common = {"type", *get_type_hints(messages.Sender)}
    assert set(get_type_hints(TYPES[name])) - common <= listed <= nested_fields(TYPES[name])
    assert nested_fields(TYPES[name]) - common <= mentioned


def test_the_manual_has_the_common_fields():
    listed, _ = documented("## Fields")
    assert listed == {"schema", "type", *get_type_hints(messages.Sender), *get_type_hints(messages.Envelope)}


def test_a_search_sends_the_fields_of_its_types(heavy):
    archives = [Injected(noise(16, ifo=ifo), [Chirp(at(10), 35, 35, 20, CURVE, 25)]) for ifo in ("H1", "L1")]
    sent = {(message["type"], frozenset(message)) for message in replayed(heavy, archives, PINNED, estimates={})}
    names = ("triggers", "event", "status", "psd", "whitened", "candidate", "estimate")
    assert sent == {(name, TYPES[name].__required_keys__) for name in names}
