import time
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq

from myostream import Subscriber, UserError
from myostream.clients.api.subscriber import request
from myostream.daemon.network import publisher as publishing
from myostream.daemon.network.protocol import RawBlock
from myostream.daemon.network.publisher import Publisher
from myostream.daemon.network.security import Guard
from myostream.daemon.service.arrivals import Arrivals
from myostream.dsp.events import POTENTIAL, Final, Potentials
from support import Running, cli, next_message, succeed, until

HOUR_S = 3600


@pytest.fixture
def publisher():
    with zmq.Context() as context:
        made = Publisher(context, Guard(context, None, False), "127.0.0.1:0", "capture")
        yield made
        made.close()


def send(publisher):
    publisher.publish(RawBlock(0.0, np.zeros((500, 1), np.float32), 0, 1.0, "uV"))


def test_the_wire_format_needs_only_zmq_and_msgpack(publisher):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe("raw")
        socket.connect(publisher.endpoint)
        while not socket.poll(20):
            send(publisher)
        topic, data = socket.recv_multipart()
    body = msgpack.unpackb(data)
    assert (topic, body["v"], body["capture"]) == (b"raw", 1, "capture") and {"seq", "time_s"} <= set(body)
    assert body["samples"] == {"dtype": "<f4", "shape": [500, 1], "data": bytes(2000)}


def test_a_stalled_subscriber_holds_up_no_one_and_learns_what_it_missed(publisher, monkeypatch):
    def catch_up(subscriber):
        """Messages of the backlog that it gets. A new one is dropped while its queue is full, so they keep coming."""
        backlog = 0
        while (message := subscriber.receive(0.02)) is None or message.seq <= last:
            backlog += message is not None
            if message is None:
                send(publisher)
        return backlog

    with (
        Subscriber(publisher.endpoint) as stalled,
        Subscriber(publisher.endpoint) as prompt,
        Subscriber(publisher.endpoint, max_age_s=HOUR_S) as fresh,
    ):
        for subscriber in (stalled, fresh, prompt):
            while not subscriber.receive(0.02):
                send(publisher)
        last = publisher.snapshot()["seq"]["raw"] - 1
        for subscriber in (stalled, fresh, prompt):
            catch_up(subscriber)
        with monkeypatch.context() as patch:  # the backlog is old by its stamps, however fast the host is
            patch.setattr(publishing, "time", SimpleNamespace(time=lambda: time.time() - 2 * HOUR_S))
            for _ in range(100):
                for _ in range(100):
                    send(publisher)
                last = publisher.snapshot()["seq"]["raw"] - 1
                while prompt.receive(60).seq < last:
                    pass
        assert prompt.missed["raw"] == 0
        backlog = catch_up(stalled)
        assert backlog < 7000 and stalled.missed["raw"] >= 10_000 - backlog
        catch_up(fresh)
        assert fresh.missed["raw"] >= 10_000


def test_the_publisher_knows_whether_anyone_waits_for_a_topic(publisher):
    with Subscriber(publisher.endpoint, topics=["status"]):
        until(lambda: publisher.is_wanted("status"))
        with Subscriber(publisher.endpoint, topics=["potential"]):
            until(lambda: publisher.is_wanted("raw", "potential"))
        until(lambda: not publisher.is_wanted("raw", "potential"))
        with zmq.Context() as context, context.socket(zmq.SUB) as everything:
            everything.subscribe("")
            everything.connect(publisher.endpoint)
            until(lambda: publisher.is_wanted("raw"))


def test_a_subscriber_outlives_the_daemon(tmp_path):
    with Running("sim:surface", tmp_path / "a") as first, first.subscribe(topics=["status"]) as subscriber:
        old = next_message(subscriber, lambda status: status.state == "running")
        first.stop()
        with Running("sim:surface", tmp_path / "b", sockets=first.sockets):
            assert next_message(subscriber, lambda status: status.run != old.run).capture != old.capture


def test_bad_requests_are_refused_and_the_daemon_goes_on(tmp_path):
    requests = [[b"\xc1"], [b""], [b"a", b"b"], [b"x" * 100_000], [b"\x81\x90\x01"]]
    requests += [
        [msgpack.packb(value)]
        for value in (5, {"command": "format"}, {"command": []}, {"command": "marker", "text": 5})
    ]
    with (
        Running("sim:surface", tmp_path / "out") as daemon,
        zmq.Context() as context,
        context.socket(zmq.REQ) as socket,
    ):
        daemon.reach()
        socket.connect(daemon.control)
        for frames in requests:
            socket.send_multipart(frames)
            assert socket.poll(20_000) and msgpack.unpackb(socket.recv())["ok"] is False
        assert daemon.ask("status")["status"]["recording"]


def test_binding_wider_needs_keys(tmp_path):
    result = cli("run", "sim:surface", "--out", tmp_path / "out", "--pub", "tcp://0.0.0.0:0")
    assert result.returncode == 1 and "--keys" in result.stderr


def test_only_the_client_key_gets_in(tmp_path):
    for name in ("keys", "other"):
        succeed("keys", tmp_path / name)
    (tmp_path / "other/server.key").write_bytes((tmp_path / "keys/server.key").read_bytes())
    with Running("sim:surface", tmp_path / "out", "--keys", tmp_path / "keys", keys=tmp_path / "keys") as daemon:
        with daemon.subscribe() as subscriber:
            assert subscriber.receive(40)
        for keys in (None, tmp_path / "other"):
            with Subscriber(daemon.pub, keys=keys) as stranger, pytest.raises(UserError, match="No daemon answers"):
                assert stranger.receive(0.5) is None
                request(daemon.control, "stop", keys=keys, timeout_s=0.5)


def test_a_discharge_is_as_old_as_its_sample_however_lately_it_was_sent(publisher):
    arrivals = Arrivals(pace=1)
    arrivals.note(10.0, time.time() - 3 * HOUR_S)
    arrivals.note(20.0, time.time())
    publisher.age_of = arrivals.age_s
    with Subscriber(publisher.endpoint, max_age_s=HOUR_S) as subscriber:
        while not subscriber.receive(0.02):
            publisher.publish(Final(0.0))
        publisher.publish(Potentials(np.array([(0, 9.0, 1, 1, 9.0), (2, 15.0, 1, 1, 15.0)], POTENTIAL), None))
        fresh = next_message(subscriber, lambda message: message.topic == "potential")
        assert fresh.id == 2 and 5 <= fresh.age_s < HOUR_S
