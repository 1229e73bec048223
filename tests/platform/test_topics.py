import pickle
import shutil
import socket
from datetime import datetime
from pathlib import Path

import pytest
from confluent_kafka import TopicPartition
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.support import Lines, events_by_user, log
from vista.errors import VistaError
from vista.platform.admin.status import status
from vista.platform.kafka import Topic
from vista.platform.prepare import step
from vista.platform.prepare.topics import drain, group_of
from vista.store.prepared.dataset import Dataset, TopicMark

pytestmark = pytest.mark.usefixtures("ray_cluster")


def committed(url, workspace):
    topic = Topic.parse(url, workspace.config().kafka)
    with topic.consumer(group_of(workspace)) as consumer:
        places = [TopicPartition(topic.name, each) for each in topic.describe(consumer)[1]]
        return sum(max(place.offset, 0) for place in consumer.committed(places, 30))


def test_offsets_follow_durable_events_and_a_replay_adds_nothing(kafka, workspace, monkeypatch):
    topic, rows, config = (
        kafka.topic(),
        log(500).to_pylist(),
        workspace.config(None, kafka.settings),
    )
    with pytest.raises(VistaError, match="no events yet"):
        step.prepare([topic], workspace, config)
    kafka.send(topic, rows[:300])
    step.prepare([topic], workspace, config)
    assert committed(topic, workspace) == 300

    def crash(*_):
        raise KeyboardInterrupt

    kafka.send(topic, rows[300:])
    for point, events in (("version.write_catalog", 300), ("step.commit", 500)):
        with monkeypatch.context() as patch:
            patch.setattr(f"vista.platform.prepare.{point}", crash)
            with pytest.raises(KeyboardInterrupt):
                step.take_in(workspace, config)
        assert (status(workspace)["events"], committed(topic, workspace)) == (events, 300)

    found = events_by_user(step.take_in(workspace, config))
    assert committed(topic, workspace) == 500
    assert sorted((user, *event) for user in found for event in found[user]) == sorted(
        (str(row["user_id"]), row["timestamp"] * 10**6, str(row["item_id"])) for row in rows
    )
    assert (workspace.root / "inbox").children() == []


def test_a_bad_message_is_kept_with_its_reason_and_lost_offsets_are_named(kafka, workspace):
    topic, said = kafka.topic(), Lines()
    config = workspace.config(None, [*kafka.settings, "data.max_malformed=0.5"])
    kafka.send(topic, [*log(200).to_pylist(), b"{not\njson"])
    dataset = step.prepare([topic], workspace, config)
    assert (dataset.manifest.events, dataset.manifest.rejected) == (200, 1)
    assert b"{not json" in (workspace.root / "rejects").children()[0].read_bytes()

    ((name, mark),) = dataset.manifest.topics.items()
    empty = min(mark.offsets, key=mark.offsets.get)
    ahead = {name: TopicMark(offsets=mark.offsets | {empty: 10_000}, last=mark.last)}
    dataset.manifest.model_copy(update={"topics": ahead}).write(dataset.folder)
    with pytest.raises(VistaError, match=f"partition {empty}: .*kafka.skip_lost"):
        step.take_in(workspace, config)
    step.take_in(workspace, workspace.config(None, ["kafka.skip_lost=true"]), said)
    assert "Reading on from its oldest" in said.text
    assert Dataset.open(workspace.current("data")).manifest.topics[name] == mark


def test_a_topic_that_was_made_anew_is_noticed_even_past_the_stored_offsets(kafka, workspace):
    url, said = kafka.topic(), Lines()
    kafka.send(url, log(50).to_pylist())

    def read(marks, *settings):
        topic = Topic.parse(url, workspace.config(None, [*kafka.settings, *settings]).kafka)
        return drain(topic, "tests", marks, workspace.root, said)

    marks, _ = read({})
    assert read(marks) == (marks, [])
    ((name, mark),) = marks.items()
    earlier = {partition: (offset, time - 1) for partition, (offset, time) in mark.last.items()}
    older = {name: TopicMark(offsets=mark.offsets, last=earlier)}
    with pytest.raises(VistaError, match="made anew"):
        read(older)
    again, (file,) = read(older, "kafka.skip_lost=true")
    assert (again, Path(file).read_text().count("\n")) == (marks, 50)


def test_a_broker_that_cannot_be_reached_is_named_with_the_reason(workspace, monkeypatch):
    monkeypatch.setattr("vista.platform.kafka.PATIENCE", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"kafka://127.0.0.1:{unused.getsockname()[1]}/events"
        with pytest.raises(VistaError, match="Connection refused"):
            step.prepare([url], workspace, workspace.config())


def test_a_topic_takes_its_settings_and_certificates_to_workers(kafka, workspace, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=tests")
    dates = datetime(2020, 1, 1), datetime(2120, 1, 1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates).sign(
        key, SHA256()
    )
    (folder := tmp_path / "driver").mkdir()
    (folder / "crt").write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / "key").write_bytes(
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )
    lines = [f"ssl.{each}.location={folder}/crt" for each in ("ca", "certificate")]
    lines += [f"ssl.key.location={folder}/key", "security.protocol=SSL", "message.max.bytes=1000"]
    (folder / "properties").write_text("\n".join(lines))
    config = workspace.config(None, [f"kafka.properties={folder}/properties"]).kafka
    topic = pickle.loads(pickle.dumps(Topic.parse(url := kafka.topic(), config)))
    shutil.rmtree(folder)

    # A client loads its certificates when it is made, and checks a message's size by itself.
    with pytest.raises(VistaError, match="too large"), topic.sender() as sender:
        sender.send("key", bytes(2000))
    assert "PRIVATE" not in repr(topic)
    with pytest.raises(VistaError, match=r"kafka\.properties: cannot read"):
        Topic.parse(url, config)


def test_a_group_may_use_the_consumer_protocol(kafka, workspace, tmp_path):
    (file := tmp_path / "client.properties").write_text("group.protocol=consumer\n")
    url, config = kafka.topic(), workspace.config(None, [f"kafka.properties={file}"])
    kafka.send(url, log(20).to_pylist())
    assert step.prepare([url], workspace, config).manifest.events == 20
    assert committed(url, workspace) == 20
    topic = Topic.parse(url, config.kafka)
    with topic.consumer("new", auto_offset_reset="earliest") as consumer:
        consumer.subscribe([topic.name])  # As `deliver` does.
        assert consumer.poll(60).value().startswith(b"{")
