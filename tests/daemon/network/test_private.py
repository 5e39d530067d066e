"""The default sockets admit their owner, with no flag, and no other account."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from myostream import Subscriber
from myostream.daemon.network import keys, security
from myostream.daemon.network.publisher import Publisher
from myostream.dsp.events import Final
from support import Running, answers_plainly, cli, next_message, until


def test_a_subscriber_follows_a_daemon_from_private_to_plain_and_back(tmp_path, monkeypatch):
    endpoint = f"ipc://{tmp_path}/pub"
    monkeypatch.setitem(security._DEFAULTS, "--pub", endpoint)
    with Subscriber(endpoint, topics=["final"]) as subscriber:  # before any daemon, and before any key
        for turn, named in enumerate((None, endpoint, None, None)):
            with zmq.Context() as context:
                guard = security.Guard(context, None, False)
                publisher = Publisher(context, guard, named, str(turn))
                assert guard.reach["--pub"].startswith("open" if named else "private")
                until(lambda p=publisher: subscriber.connected and p.is_wanted("final"))
                publisher.publish(Final(1.0))
                assert subscriber.receive(40).capture == str(turn)
                publisher.close()
                guard.close()
            until(lambda: not subscriber.connected)


def test_a_named_endpoint_is_plain_and_the_log_says_so(tmp_path):
    with Running("sim:surface", tmp_path / "out") as daemon:
        daemon.reach()
        until(lambda: answers_plainly(daemon.control))
        assert "Control is open to every account" in daemon.log()


def test_another_accounts_keys_do_not_get_in(tmp_path):
    with Running("sim:surface", tmp_path / "out", "--keys", keys.own_keys()) as daemon:
        with daemon.subscribe(topics=["status"]) as subscriber:
            next_message(subscriber, lambda status: status.state == "running")
        other = os.environ | {"MYOSTREAM_KEYS": str(tmp_path / "other/keys")}
        assert "No daemon answers" in cli("ctl", "stop", "--control", daemon.control, env=other).stderr
        assert daemon.status()["state"] == "running"


@pytest.mark.parametrize(("place", "client"), [(0o700, 0o600), (0o755, 0o600), (0o750, 0o640)])
def test_only_a_groups_own_place_shares_the_clients_keys(place, client, tmp_path, monkeypatch):
    tmp_path.chmod(place)
    monkeypatch.setenv("MYOSTREAM_KEYS", str(tmp_path / "keys"))
    modes = {path.name: path.stat().st_mode & 0o777 for path in keys.own_keys().iterdir()}
    assert modes == {"client.key_secret": client, "server.key": client, "client.key": 0o600, "server.key_secret": 0o600}


def test_programs_that_start_together_agree_on_the_keys(tmp_path):
    code = "from myostream.daemon.network import keys; print(keys.client_keys(keys.own_keys()))"
    env = os.environ | {"MYOSTREAM_KEYS": str(tmp_path / "home/keys")}
    with ThreadPoolExecutor(3) as pool:
        seen = set(pool.map(lambda _: subprocess.check_output([sys.executable, "-c", code], env=env), range(3)))
    assert len(seen) == 1 and os.listdir(tmp_path / "home") == ["keys"]
