"""One Kafka node in KRaft mode, on loopback, from the jars that `make kafka-jars` copies."""

import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic

JARS = Path(__file__).resolve().parents[2] / "build" / "kafka"
USER, PASSWORD = "reader", "s3cret-word"
_SETTINGS = """
process.roles=broker,controller
node.id=1
listeners=PLAINTEXT://{plain},SASL_PLAINTEXT://{guarded},CONTROLLER://{controller}
advertised.listeners=PLAINTEXT://{plain},SASL_PLAINTEXT://{guarded}
listener.security.protocol.map=\
PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT
controller.listener.names=CONTROLLER
controller.quorum.voters=1@{controller}
log.dirs={folder}/data
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
sasl.enabled.mechanisms=PLAIN
listener.name.sasl_plaintext.plain.sasl.jaas.config=\
org.apache.kafka.common.security.plain.PlainLoginModule required user_{user}="{password}";
"""


def _free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


class Broker:
    """`guarded` is the address that asks for USER and PASSWORD."""

    def __init__(self, folder):
        self.address, self.guarded = _free_address(), _free_address()
        self._config, self._log = folder / "kafka.properties", folder / "kafka.log"
        addresses = {"plain": self.address, "guarded": self.guarded, "controller": _free_address()}
        self._config.write_text(
            _SETTINGS.format(**addresses, folder=folder, user=USER, password=PASSWORD)
        )
        self._client = {"bootstrap.servers": self.address, "log_level": 0}
        words = "format", "--cluster-id", "cGVlbGNvdW50LXRlc3RzMQ", "--config", self._config
        assert self._java("kafka.tools.StorageTool", *words).wait() == 0, self._log.read_text()

    def _java(self, *words):
        java = ["java", "-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp"]
        with self._log.open("a") as log:
            return subprocess.Popen([*java, JARS / "*", *words], stdout=log, stderr=log)

    def __enter__(self):
        self._process, deadline = self._java("kafka.Kafka", self._config), time.monotonic() + 180
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(KafkaException):
                self.admin = AdminClient(self._client)
                if self.admin.list_topics(timeout=1).brokers:
                    return self
        self.__exit__()
        raise RuntimeError(f"the broker did not start:\n{self._log.read_text()}")

    def __exit__(self, *_):
        self._process.terminate()
        self._process.wait()

    def create(self, topic):
        self.admin.create_topics([NewTopic(topic, 3)])[topic].result(60)
        return f"kafka://{self.address}/{topic}"

    def producer(self, **settings):
        return Producer(self._client | {"enable.idempotence": True} | settings)


def send(producer, topic, values):
    """To the three partitions in turn."""
    for number, value in enumerate(values):
        while True:
            try:
                producer.produce(topic, value, partition=number % 3)
                break
            except BufferError:
                producer.poll(0.05)
    assert producer.flush(120) == 0
