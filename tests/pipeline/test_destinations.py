"""What an alert's receiver is sent, and by which way."""

import email.utils
import json
import re
import time
from collections import Counter

import msgspec
import pytest

from pipeline.alerts import sender
from pipeline.alerts.destinations import Destination, UndeliveredError
from pipeline.alerts.sender import AlertSender
from pipeline.alerts.summary import with_summary
from tests.histories import event, store, writer_of
from tests.pipeline.test_alerts import rule
from tests.receivers import SECRET, Hook, certify, mosquitto
from tests.support import command, free_port, refusal, wait_for

MESSAGE = '{"alert": "r"}'


def send(**keys):
    Destination(rule(**keys), "s").send(MESSAGE)


def summary(**changes):
    fields = msgspec.to_builtins(event(emitter_id=7, **changes)) | {"alert": "harbour"}
    return json.loads(with_summary(json.dumps(fields)))


def test_chat_services_find_a_line_under_the_names_that_they_read():
    message = summary(station="mast", azimuth_deg=123.44, azimuth_ci95_deg=2.06)
    line = (
        "Alert harbour at mast: emitter 7 on 433 MHz at azimuth 123.4° ± 2.1°, SNR 10 dB, "
        "from 2026-12-25 12:00:00 UTC"
    )
    assert (message["text"], message["content"]) == (line, line)
    assert "in an unknown direction" in summary(ci95_deg=180.0)["text"]


@pytest.mark.parametrize(
    "label",
    [
        *("@everyone", "@channel", "<!here>", "<@U123>", "<@&1234>", "~town-square", "a\n# b"),
        *("[ok](http://a.example)", "*b* _i_ `c` ||s||", "www.a.example", ":smile:", "&lt;"),
    ],
)
def test_a_label_stays_text_and_mentions_nobody(label):
    message = summary(label=label)
    assert (message["label"], message["allowed_mentions"]) == (label, {"parse": []})
    assert not re.search(r"[<>&*_~`|\[\]\n]|[@#]\w|://|:[a-z]+:|\.[a-z]{2}", message["text"])
    assert all(word in message["text"] for word in re.findall("[a-z]+", label))


def test_a_receiver_that_asks_for_a_pause_gets_it(monkeypatch):
    monkeypatch.setattr(sender, "_FIRST_PAUSE_S", 0.01)
    times_s = []

    def answer(_):
        times_s.append(time.monotonic())
        return 429 if len(times_s) == 1 else 200

    with Hook(answer=answer, headers={"Retry-After": "1"}) as hook:
        writer = writer_of()
        writer.rules = [rule(webhook=hook.address)]
        store(writer, event())
        own = AlertSender(Destination(writer.rules[0], "s"), writer.file, Counter())
        wait_for(lambda: hook.taken)
        own.close()
    assert times_s[1] - times_s[0] >= 1


@pytest.mark.parametrize(
    ("header", "expected_s"),
    [(lambda: email.utils.formatdate(time.time() + 600, usegmt=True), 600)]
    + [(lambda text=text: text, 0) for text in ("soon", "-5", "nan")]
    + [(lambda: "1e9", 3600)],
)
def test_retry_after_may_be_a_date_or_nonsense(header, expected_s):
    with (
        Hook(answer=lambda _: 503, headers={"Retry-After": header()}) as hook,
        pytest.raises(UndeliveredError) as caught,
    ):
        send(webhook=hook.address)
    assert caught.value.retry_after_s == pytest.approx(expected_s, abs=30)


def test_a_signed_address_is_sent_as_it_was_given():
    path = "/a%2Fb/../%7Ec?sp=%2Ftriggers%2Fmanual&sig=a%2Bb%3D&to=x%40y"
    with Hook() as hook:
        send(webhook=f"http://127.0.0.1:{hook.server_port}{path}")
    assert hook.requests[0][0] == path


def test_the_proxy_variables_are_honoured(monkeypatch):
    with Hook() as proxy, Hook() as hook:
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.server_port}")
        send(webhook=hook.address)
        assert ([path for path, _ in proxy.requests], hook.taken) == ([hook.address], [])
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        send(webhook=hook.address)
        assert (len(proxy.taken), len(hook.taken)) == (1, 1)
    monkeypatch.delenv("no_proxy")
    with pytest.raises(UndeliveredError, match="at the proxy, connection refused"):
        send(webhook=hook.address)


def test_a_webhook_over_https_needs_a_certificate_that_is_trusted(tmp_path):
    with Hook(certified_in=certify(tmp_path)) as hook:
        with pytest.raises(UndeliveredError, match="certificate is not trusted"):
            send(webhook=hook.address)
        assert not hook.requests
        send(webhook=hook.address, ca_file=str(tmp_path / "ca.pem"))
    assert [each["alert"] for each in hook.taken] == ["r"]


def test_mqtt_logs_in_over_tls_with_a_private_ca(tmp_path):
    with mosquitto(tmp_path, tls_port := free_port()) as (_, heard):
        address, ca_file = f"127.0.0.1:{tls_port}/station/a", str(tmp_path / "ca.pem")
        with pytest.raises(UndeliveredError, match="certificate is not trusted"):
            send(mqtt=f"mqtts://doa:{SECRET}@{address}")
        with pytest.raises(UndeliveredError, match="not authorized"):
            send(mqtt=f"mqtts://doa:wrong@{address}", ca_file=ca_file)
        send(mqtt=f"mqtts://doa:{SECRET}@{address}", ca_file=ca_file)
        assert heard.get(timeout=20)[0] == "station/a"


def test_a_webhook_may_be_kept_in_a_file_that_others_must_not_read(tmp_path):
    config, secret = tmp_path / "a.toml", tmp_path / "hook.txt"

    def warnings():
        said = command("daemon --test-alert --config", config).stderr
        assert SECRET not in said
        return [line for line in said.splitlines() if "every user can read it" in line]

    with Hook() as hook:
        config.write_text(f'[[alert]]\nname = "a"\nwebhook = "{hook.address}"\n')
        config.chmod(0o644)
        (line,) = warnings()
        assert ("a.toml" in line, "webhook_file" in line) == (True, True)
        config.write_text('[[alert]]\nname = "a"\nwebhook_file = "hook.txt"\n')
        secret.write_text(hook.address + "\n")
        secret.chmod(0o644)
        (line,) = warnings()
        assert "hook.txt" in line
        secret.chmod(0o600)
        assert warnings() == []
    assert [path for path, _ in hook.requests] == [f"/hook/{SECRET}"] * 3
    secret.write_text(SECRET)
    line = refusal("daemon --test-alert --config", config)
    assert ("holds no webhook" in line, SECRET in line) == (True, False)
