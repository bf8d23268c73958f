"""Notes as users' programs meet them."""

import copy
import json
import pickle
import re
from pathlib import Path

import control
import pytest

import dmsim
from dmsim._notes import KINDS, LEVELS


def test_a_note_is_text_that_keeps_its_code_wherever_it_goes():
    (note,) = dmsim.disk_margin(control.tf(25, [1, 10, 10, 10]), band=(3, 100)).notes
    assert isinstance(note, dmsim.Note) and json.loads(json.dumps(note)) == note
    for same in (note, pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert (same, same.code, same.level) == (str(note), "band_edge", "warning")


def test_plain_text_and_unknown_codes_count_as_warnings():
    loop = dmsim.Loop([[-2.0]], [[1.0]], [[-1.0]], [[1.0]], ("u",), notes=("From a rough fit.",))
    (note,) = dmsim.disk_margin(loop).notes
    assert (note, note.code, note.level) == ("From a rough fit.", "other", "warning")
    assert dmsim.Note("From a later release.", "newer").level == "warning"


@pytest.mark.parametrize("code", KINDS)
def test_every_kind_is_whole_and_in_use(code, sources):
    kind = KINDS[code]
    assert re.fullmatch(r"[a-z]+(_[a-z]+)*", code) and kind.level in LEVELS
    assert kind.summary and kind.remedy.endswith(".")
    assert len(re.findall(rf"\b{code.upper()}\b", sources)) > 1


@pytest.fixture(scope="module")
def sources():
    return "".join(file.read_text("utf-8") for file in Path(dmsim.__file__).parent.rglob("*.py"))
