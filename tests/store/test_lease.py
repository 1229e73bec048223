import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from vista.errors import VistaError
from vista.store.versioning.lease import Lease, LostLease, leased
from vista.store.versioning.workspace import Workspace


@pytest.fixture(params=["disk", "s3"])
def shared(request, tmp_path):
    root = tmp_path if request.param == "disk" else request.getfixturevalue("s3_bucket")
    return Workspace.at(f"{root}/{uuid.uuid4().hex}")


def test_of_many_who_race_for_the_lease_one_gets_it(shared):
    with ThreadPoolExecutor(8) as pool:
        for _ in range(3):
            leases = [Lease(shared, 60) for _ in range(8)]
            taken = list(pool.map(Lease.take, leases))
            assert sum(taken) == 1
            with leases[taken.index(True)].kept():
                pass


def test_no_change_is_lost_to_another(shared):
    def add_one(_):
        shared.change("data", lambda pointer: pointer.but(sequence=pointer.sequence + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(40)))
    assert shared.pointer("data").sequence == 40


def test_a_holder_that_lost_its_lease_cannot_publish(shared):
    paused, successor = Lease(shared, 0.1), Lease(shared, 60)
    assert paused.take()
    while not successor.take():
        time.sleep(0.02)
    with pytest.raises(LostLease), shared.draft("snapshots", paused.publish) as folder:
        (folder / "file").write_bytes(b"")
    assert shared.current("snapshots") is None
    assert not (folder / "file").is_file()
    with paused.kept():
        pass
    successor.publish(folder)
    assert shared.current("snapshots") == folder


def test_a_lease_that_is_kept_outlasts_its_term(shared):
    with leased(shared, 2):
        first = shared.pointer("snapshots").lease.expires
        time.sleep(first - time.time() + 0.1)
        assert not Lease(shared, 60).take()
    assert Lease(shared, 60).take()


def test_nothing_is_published_under_a_hold(shared):
    with leased(shared, 60) as lease:
        shared.change("snapshots", lambda pointer: pointer.but(held=True))
        with pytest.raises(VistaError, match="--release"):
            lease.publish(shared.root / "snapshots" / "1")
