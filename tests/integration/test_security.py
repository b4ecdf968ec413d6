"""TLS, mutual TLS and SASL against Apache Kafka."""

import subprocess

import pytest

from support.brokers import ApacheKafka, uses_apache_kafka
from support.feeds import HOUR, START, feed, payloads
from support.programs import Daemon, Topics, streamid, toml, tool

PASSWORD, KEY_PASSWORD = "pl4in-s3cret", "k3y-s3cret"
NORTH = {"north": {"buses": ["b0", "b1", "b2", "b3"]}}


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    if not uses_apache_kafka():
        pytest.skip("needs Apache Kafka, and so Java and Maven")
    folder = tmp_path_factory.mktemp("secured")

    def certificate(name, *options):
        files = ["-keyout", f"{name}.key", "-out", f"{name}.pem", "-subj", f"/CN={name}", "-days", "2"]
        command = [tool("openssl"), "req", "-x509", "-newkey", "rsa:2048", *files, *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for authority in ("ca", "stranger"):
        certificate(authority, "-nodes", "-addext", "keyUsage=critical,keyCertSign")
    certificate("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate("client", "-passout", f"pass:{KEY_PASSWORD}", *signed)
    (folder / "keystore.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.pem").read_text())
    (folder / "password").write_text(PASSWORD + "\n")
    module = "org.apache.kafka.common.security"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": folder / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
    }
    users = []
    for listener in ("sasl", "both"):
        plain = f'{module}.plain.PlainLoginModule required user_grid="{PASSWORD}";'
        settings[f"listener.name.{listener}.plain.sasl.jaas.config"] = plain
        for bits in (256, 512):
            settings[f"listener.name.{listener}.scram-sha-{bits}.sasl.jaas.config"] = (
                f"{module}.scram.ScramLoginModule required;"
            )
    for bits in (256, 512):
        users += ["--add-scram", f"SCRAM-SHA-{bits}=[name=grid,password={PASSWORD}]"]
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_PLAINTEXT", "BOTH": "SASL_SSL"}
    with ApacheKafka(folder, listeners, settings, users) as broker:
        yield broker, folder


TLS = {"security_protocol": "SSL", "ssl_cafile": "ca.pem"}
CLIENT = {"ssl_certfile": "client.pem", "ssl_keyfile": "client.key", "ssl_key_password_env": "KEY_PASSWORD"}
SASL = {"security_protocol": "SASL_SSL", "ssl_cafile": "ca.pem", "sasl_username": "grid"}
CASES = [
    ("TLS", TLS, True),
    ("MUTUAL", TLS | CLIENT, True),
    ("BOTH", SASL | {"sasl_mechanism": "PLAIN", "sasl_password_env": "PASSWORD"}, True),
    ("BOTH", SASL | {"sasl_password_file": "password"}, True),
    (
        "SASL",
        {
            "security_protocol": "SASL_PLAINTEXT",
            "sasl_mechanism": "SCRAM-SHA-256",
            "sasl_username": "grid",
            "sasl_password_env": "PASSWORD",
        },
        True,
    ),
    ("TLS", TLS | {"ssl_cafile": "stranger.pem"}, False),
    ("MUTUAL", TLS, False),
    ("BOTH", SASL | {"sasl_password_env": "KEY_PASSWORD"}, False),
]


def test_each_way_in_works_no_other_does_and_no_secret_shows(secured, monkeypatch):
    broker, folder = secured
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PASSWORD", PASSWORD)
    monkeypatch.setenv("KEY_PASSWORD", KEY_PASSWORD)
    for listener, settings, works in CASES:
        topics = Topics(broker.bootstrap).create_input()
        topics.send(b"north", payloads(feed(every=60), HOUR + 120))
        with Daemon(folder, topics, NORTH, bootstrap=f"127.0.0.1:{broker.ports[listener]}", **settings) as daemon:
            if works:
                daemon.estimate_at("north", START + HOUR)
                daemon.wait(lambda: daemon.metric("published_total"))
            else:
                daemon.wait(lambda: "will keep trying" in daemon.log)
                assert (daemon.get("/readyz")[0], daemon.metric("messages_total")) == (503, 0)
            shown = daemon.get("/metrics")[1] + daemon.get("/readyz")[1]
        assert "s3cret" not in shown + daemon.log
        assert "Traceback" not in daemon.log, daemon.log


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"sasl_password": PASSWORD}, "sasl_password: unknown key; did you mean 'sasl_password_"),
        ({"sasl_password_env": PASSWORD}, "sasl_password_env: expected the name of an environment variable"),
        ({"sasl_password_file": PASSWORD}, "sasl_password_file: cannot be read"),
        ({"sasl_password_env": "HOME", "ssl_cafile": "absent.pem"}, "ssl_cafile: cannot be loaded"),
        ({"sasl_password_env": "HOME", "security_protocol": "PLAINTEXT"}, "security_protocol: expected one with SASL"),
    ],
)
def test_a_mistake_with_a_secret_is_named_without_the_secret(tmp_path, settings, expected):
    kafka = {"bootstrap": "127.0.0.1:1", "security_protocol": "SASL_SSL", "sasl_username": "grid"} | settings
    (tmp_path / "c.toml").write_text(toml({"kafka": kafka, "feeders.north": NORTH["north"]}))
    said = streamid("run", "--config", "c.toml", status=2, cwd=tmp_path).stderr
    assert expected in said
    assert PASSWORD not in said
