from typing import ClassVar

import msgpack
import pytest

from vista.errors import VistaError
from vista.files import Location
from vista.store.delivery import keyvalue, messages
from vista.store.versioning import workspace as workspaces
from vista.store.versioning.formats import Damaged, Document, Manifest


def formats_of(base):
    class First(base):
        seconds: int = 0

    class Third(base):
        FORMAT = 3
        MIGRATIONS: ClassVar = {1: lambda old: old | {"ms": 1000 * old["seconds"]}}
        ms: int = 0
        added_in_third: bool = True

    return First, Third


@pytest.mark.parametrize("base", [Manifest, Document])
def test_an_older_format_is_migrated_and_a_newer_one_refused(base, tmp_path):
    (first, third), place = formats_of(base), Location.of(tmp_path / "thing")
    first(seconds=2).write(place)
    assert third.read(place) == third(ms=2000)
    third(ms=5).write(place)
    assert third.read(place).ms == 5
    with pytest.raises(VistaError, match=r"has format 3.*up to 1.*Upgrade"):
        first.read(place)


@pytest.mark.parametrize("number", ["0", "true", '"1"'])
def test_what_is_no_format_number_is_damage(number, tmp_path):
    (tmp_path / "file").write_text(f'{{"format": {number}}}')
    with pytest.raises(Damaged, match="no format number"):
        Document.read(Location.of(tmp_path / "file"))


def test_messages_stores_and_settings_outlive_a_rise_of_their_format(workspace, monkeypatch):
    release = messages.Release(origin="o", sequence=1, snapshot_id="s", model_version="m")
    sent = messages.encode(change := messages.Change(release=release, user_id="u"))
    workspace.remember(workspace.config(None, ["train.seed=3"]))
    monkeypatch.setattr(messages, "FORMAT", 2)
    monkeypatch.setattr(keyvalue, "FORMAT", 2)
    monkeypatch.setattr(workspaces, "_SETTINGS_FORMAT", 2)
    assert msgpack.unpackb(sent)["format"] == 1
    assert messages.decode(sent, "here") == change
    assert keyvalue.StoreState.parse({b"format": b"1", b"newest": b"7"}, "o", "1/1", "").newest == 7
    assert workspace.config().train.seed == 3
