"""Alerts, to a real HTTP server and a real MQTT broker."""

import contextlib
import json
import signal
import threading
from collections import Counter

import pytest

from blocks.core.errors import InputError
from pipeline.alerts import destinations, sender
from pipeline.alerts.destinations import Destination, UndeliveredError
from pipeline.alerts.sender import AlertSender
from pipeline.history import alerts
from pipeline.settings.alerts import rules_from
from pipeline.settings.load import load_settings
from tests.histories import Update, event, store, writer_of
from tests.pipeline.test_daemon import healthy
from tests.receivers import SECRET, Hook, mosquitto
from tests.support import (
    ROOT,
    Running,
    command,
    fetch,
    free_port,
    metrics,
    refusal,
    wait_for,
)


def rule(**keys):
    destination = {} if "mqtt" in keys else {"webhook": "http://127.0.0.1/"}
    return rules_from([{"name": "r"} | destination | keys])[0]


def raised(rules, *steps):
    writer = writer_of()
    writer.rules = rules
    for step in steps:
        store(writer, step)
    with writer.file.reading() as db:
        return [
            json.loads(text) for (text,) in db.execute("SELECT message FROM alerts ORDER BY id")
        ]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, 2, 3, 4]),
        ({"band": "433.8M:434.0M"}, [2]),
        ({"azimuth": "350:30"}, [1, 2, 4]),
        ({"min_snr_db": 20}, [1]),
        ({"min_duration": "3s"}, [1, 3]),
        ({"new": True}, [1, 2, 3]),
        ({"hold_off": "25s"}, [1, 3]),
        ({"azimuth": [100, 300], "min_snr_db": 20}, []),
    ],
)
def test_one_emission_gives_one_alert_once_it_meets_the_rule(keys, expected):
    growing = [
        Update("a", event(0, lasted_s, peak_snr_db=5.0 * lasted_s), has_ended=lasted_s == 6)
        for lasted_s in range(1, 7)
    ]
    others = event(10, frequency_hz=433.9e6), event(30, 4, 200.0), event(40)
    assert [each["id"] for each in raised([rule(**keys)], *growing, *others)] == expected


def test_a_history_that_is_moved_away_neither_loses_nor_repeats_an_alert(tmp_path):
    writer = writer_of(tmp_path / "h")
    writer.rules = [rule()]
    store(writer, Update("a", event(0, 1), has_ended=False))
    (tmp_path / "h").rename(tmp_path / "old")
    store(writer, Update("a", event(0, 2)))
    with contextlib.closing(writer.file), writer.file.reading() as db:
        alert, count = alerts.waiting(db, writer.rules[0])
    assert (json.loads(alert.message)["id"], count) == (1, 1)


def test_a_refused_alert_lets_the_others_pass_and_is_tried_again(monkeypatch, caplog):
    monkeypatch.setattr(sender, "_FIRST_PAUSE_S", 0.01)
    monkeypatch.setattr(destinations, "_PATIENCE_S", 0.5)
    statuses, stalled = iter([None, 503, 302, 400]), threading.Event()
    with Hook(answer=lambda _: next(statuses, 200) or stalled.wait(20) + 500) as hook:
        writer = writer_of()
        writer.rules = [rule(webhook=hook.address)]
        store(writer, event(0), event(10), event(20))
        own = AlertSender(Destination(writer.rules[0], "s"), writer.file, Counter())
        wait_for(lambda: len(hook.taken) == 3 and not own.waiting)
        own.close()
        stalled.set()
    assert [each["id"] for each in hook.taken] == [2, 3, 1]
    assert {path for path, _ in hook.requests} == {f"/hook/{SECRET}"}
    assert all(words in caplog.text for words in ("did not answer", "answered 503", "answered 302"))
    assert SECRET not in caplog.text


STATION = """
source = "synthetic"
sample_rate = "100k"
frequency = "433.9M"
window = "20ms"
true_snr_db = 5
on_off = "200ms:300ms"
log_dir = "logs"
station_id = "mast/1 +#"
"""


def test_alerts_wait_for_their_receiver_through_a_kill(tmp_path):
    port, hook_port, config = free_port(), free_port(), tmp_path / "station.toml"
    (tmp_path / "token.txt").write_text(f"bearer-{SECRET}\n")
    address = f"http://127.0.0.1:{hook_port}/{SECRET}"
    config.write_text(
        f'{STATION}http = {port}\ncontrol = true\n[[alert]]\nname = "harbour"\n'
        'band = "433.8M:434M"\n'
        f'min_duration = "100ms"\nwebhook = "{address}"\nsecret_file = "token.txt"\n'
    )
    with Running("daemon --config", config) as first:
        wait_for(lambda: healthy(port) and metrics(port)["alerts_waiting"] >= 2)
        assert metrics(port)["dropped_snapshots_total"] == 0
        assert fetch(port, "/api/settings", "PATCH", {"alert": []})[0] == 400
        said = "".join(
            fetch(port, path)[1] for path in ("/api/settings", "/page/status", "/metrics")
        )
        first.stop(signal.SIGKILL)
    with Hook(hook_port) as hook, Running("daemon --true-snr-db -100 --config", config) as second:
        events = command("history --config", config).records[::-1]
        wait_for(
            lambda: len(hook.taken) >= 2 and healthy(port) and not metrics(port)["alerts_waiting"]
        )
        assert second.stop() == 0
    due = [each for each in events if each["end_sample"] - each["start_sample"] >= 10_000]
    assert [(each["alert"], each["id"], each["start"]) for each in hook.taken] == [
        ("harbour", each["id"], each["start"]) for each in due
    ]
    assert hook.requests[0][1]["Authorization"] == f"Bearer bearer-{SECRET}"
    assert "(connection refused)" in first.errors
    stored = b"".join(path.read_bytes() for path in (tmp_path / "logs").iterdir())
    assert SECRET not in first.errors + second.errors + said + stored.decode("latin-1")


def test_a_silent_station_says_so_once_and_a_replay_says_nothing(tmp_path):
    with Hook() as hook:
        (config := tmp_path / "a.toml").write_text(
            'history = "h.sqlite"\nstation_id = "mast"\n'
            f'[[alert]]\nname = "any"\nwebhook = "{hook.address}"\n'
            f'[[alert]]\nname = "deaf"\nsilent_for = "300ms"\nwebhook = "{hook.address}"\n'
        )
        command("replay --config", config, ROOT / "replay_data/samples/echo.1bit")
        with Running(f"daemon kraken:127.0.0.1:{free_port()} --config", config) as daemon:
            wait_for(lambda: hook.taken)
            daemon.process.send_signal(signal.SIGHUP)
            daemon.said("reloading")
            tested = command("daemon --test-alert --config", config)
            assert daemon.stop() == 0
    silence, *tests = hook.taken
    assert (silence["alert"], silence["station"], silence["silent_since"][:2]) == (
        "deaf",
        "mast",
        "20",
    )
    assert [(each["alert"], each["station"], each["test"]) for each in tests] == [
        (name, "mast", True) for name in ("any", "deaf")
    ]
    assert tested.stderr.count("was delivered") == 2
    assert "not delivered" in command("daemon --test-alert --config", config, status=1).stderr


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as own:
        yield own


def test_mqtt_keeps_names_within_one_level(broker, tmp_path):
    port, heard = broker
    (config := tmp_path / "a.toml").write_text(
        f'{STATION}duration = 0.4\n[[alert]]\nname = "$any"\n'
        f'mqtt = "mqtt://doa:{SECRET}@127.0.0.1:{port}/station/{{station}}/{{alert}}/{{label}}"\n'
    )
    assert SECRET not in command("daemon --config", config).stderr
    command(
        "daemon --true-snr-db -100 --duration 1.5 --config", config
    )  # if the first was too brief
    topic, message = heard.get(timeout=20)
    assert topic == "station/mast%2F1 %2B%23/%24any/-"
    assert (message["alert"], message["emitter_id"], round(message["bearing_deg"], -1)) == (
        "$any",
        1,
        20,
    )


def test_a_broker_that_refuses_has_not_taken_the_alert(broker, tmp_path):
    port, heard = broker
    (tmp_path / "password").write_text(SECRET)

    def send(user, topic, **more):
        Destination(rule(mqtt=f"mqtt://{user}@127.0.0.1:{port}/{topic}", **more), "s").send(
            '{"alert": "r"}'
        )

    for user, topic in ((f"doa:{SECRET}", "elsewhere"), ("doa:wrong", "station/a")):
        with pytest.raises(UndeliveredError, match="not authorized"):
            send(user, topic)
    send("doa", "station/b", secret_file=str(tmp_path / "password"))
    topic, message = heard.get(timeout=20)
    assert (topic, message["alert"]) == ("station/b", "r")


HOOK = f'webhook = "http://127.0.0.1/{SECRET}"'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"[[alert]]\n{HOOK}", "alert 1 has no name"),
        ('[[alert]]\nname = "a"', "needs one destination"),
        (f'[alert]\nname = "a"\n{HOOK}', r"an \[\[alert\]\] table"),
        (f'[[alert]]\nname = "a"\n{HOOK}\nhold_of = 1', "did you mean 'hold_off'"),
        (f'[[alert]]\nname = "a"\n{HOOK}\nwindow = 1', "above the first"),
        (f'[[alert]]\nname = "a"\n{HOOK}\nband = "434M"', "band in the alert 'a' is '434M'"),
        (f'[[alert]]\nname = "a"\n{HOOK}\n' * 2, "two alerts are named 'a'"),
        (f'[[alert]]\nname = "a"\n{HOOK}\nsilent_for = 5\nnew = true', "has no new"),
        (f'[[alert]]\nname = "a"\n{HOOK[:-1]}', "not valid TOML"),
        (
            f'[[alert]]\nname = "a"\nwebhook = "ftp://{SECRET}@h/"',
            "webhook in the alert 'a' is not",
        ),
        (f'[[alert]]\nname = "a"\nwebhook = "http://u:{SECRET}/x@h/"', "webhook in the alert"),
        (f'[[alert]]\nname = "a"\nmqtt = "mqtt://u:{SECRET}@h/a/#"', "no \\+ or #"),
        (f'[[alert]]\nname = "a"\nmqtt = "mqtt://u:{SECRET}@h"', "mqtt in the alert"),
    ],
)
def test_a_bad_rule_is_named_and_its_secret_is_not(text, words, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=words) as caught:
        load_settings({"config": tmp_path / "a.toml"})
    assert SECRET not in str(caught.value)


def test_check_reads_the_secret(tmp_path):
    (tmp_path / "a.toml").write_text(f'[[alert]]\nname = "a"\n{HOOK}\nsecret_file = "absent"')
    (tmp_path / "a.toml").chmod(0o600)
    assert "absent" in refusal("daemon synthetic --check --config", tmp_path / "a.toml")


SURVEYED = "--frequency 434M --survey --channel-bandwidth 25k"


@pytest.mark.parametrize(
    ("station", "band", "words"),
    [
        (f"kraken:127.0.0.1 {SURVEYED}", "433.0M:433.1M", None),
        (f"kraken:127.0.0.1 {SURVEYED}", "446M:446.2M", "hears is 432.4 to 435.6 MHz"),
        (f"synthetic --sample-rate 1M {SURVEYED}", "433.0M:433.1M", "433.5 to 434.5 MHz"),
        ("kraken:127.0.0.1 --frequency 434M", "433.0M:433.1M", "add --survey"),
        ("kraken:127.0.0.1", "446M:446.2M", None),
        ("kraken:127.0.0.1", "2.4G:2.5G", "24 to 1766 MHz"),
        ("kraken:127.0.0.1 --scan 430M:440M --channel-bandwidth 25k", "439M:441M", None),
        ("kraken:127.0.0.1 --scan 430M:440M --channel-bandwidth 25k", "446M:447M", "to 440 MHz"),
        (
            "synthetic --frequency 434M --channel-offset 100k --channel-bandwidth 25k",
            "434.1M:435M",
            None,
        ),
        ("gnuradio:tcp://127.0.0.1:1 --elements 4", "433M:434M", "frequency is not known"),
        ("bits:tcp://127.0.0.1:1", "433M:434M", None),
    ],
)
def test_check_refuses_an_alert_whose_band_is_never_heard(station, band, words, tmp_path):
    (config := tmp_path / "a.toml").write_text(
        f'[[alert]]\nname = "a"\nband = "{band}"\nwebhook = "http://127.0.0.1/"\n'
    )
    line = f"daemon {station} --check --config {config}"
    if words is None:
        assert "never fires" not in command(line).stderr
    else:
        assert words in refusal(line)
        assert words in command(f"{line} --control --http 8081").stderr
