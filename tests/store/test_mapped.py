"""The copies that the processes of a node share."""

import fcntl

from vista.store.mapped import NodeCopy


def test_a_copy_is_shared_while_it_is_held_and_never_after(tmp_path, monkeypatch):
    monkeypatch.setattr("vista.store.mapped.scratch", lambda: tmp_path)
    built = []
    first, second = NodeCopy("key", built.append), NodeCopy("key", built.append)
    assert len(built) == 1
    path = first.path
    with open(tmp_path / "mapped" / "lock") as busy:  # As another process that opens a copy.
        fcntl.flock(busy, fcntl.LOCK_EX)
        del first, second
    assert path.exists()
    NodeCopy("key", built.append)
    assert len(built) == 2
