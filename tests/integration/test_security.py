"""TLS, mutual TLS and SASL against Apache Kafka."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from aiokafka.protocol.admin import CreateAclsRequest

from streamid_sim.processes import free_port
from support.brokers import ApacheKafka, uses_apache_kafka
from support.feeds import HOUR, START, feed, payloads
from support.programs import ForkedDaemon, Topics, forked_streamid, toml, tool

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
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        "super.users": "User:ANONYMOUS",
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
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_PLAINTEXT", "BOTH": "SASL_SSL", "ASTRAY": "PLAINTEXT"}
    broker = ApacheKafka(folder, listeners, settings, users)
    advertised = broker.ports | {"ASTRAY": free_port()}  # where nothing listens
    broker.settings["advertised.listeners"] = ",".join(f"{name}://127.0.0.1:{at}" for name, at in advertised.items())
    with broker:
        yield broker, folder


TLS = {"security_protocol": "SSL", "ssl_cafile": "ca.pem"}
CLIENT = {"ssl_certfile": "client.pem", "ssl_keyfile": "client.key", "ssl_key_password_env": "KEY_PASSWORD"}
LOGIN = {"security_protocol": "SASL_PLAINTEXT", "sasl_username": "grid", "sasl_password_env": "PASSWORD"}
SASL = {"security_protocol": "SASL_SSL", "ssl_cafile": "ca.pem", "sasl_username": "grid"}
WAYS_IN = [
    ("TLS", TLS),
    ("MUTUAL", TLS | CLIENT),
    ("BOTH", SASL | {"sasl_mechanism": "PLAIN", "sasl_password_env": "PASSWORD"}),
    ("BOTH", SASL | {"sasl_password_file": "password"}),
    ("SASL", LOGIN | {"sasl_mechanism": "SCRAM-SHA-256"}),
]
REFUSED = [
    ("TLS", TLS | {"ssl_cafile": "stranger.pem"}, "its certificate is not trusted"),
    ("MUTUAL", TLS, "kafka.ssl_certfile"),
    ("BOTH", SASL | {"sasl_password_env": "KEY_PASSWORD"}, "it refuses the user 'grid' or the password"),
    ("SASL", {}, "check kafka.security_protocol"),
    ("TLS", {}, "check kafka.security_protocol"),
    ("PLAINTEXT", TLS, "check kafka.security_protocol"),
    ("PLAINTEXT", LOGIN, "it expects no SASL"),
    ("ASTRAY", {}, "check its advertised.listeners"),
]
STREAM = payloads(feed(every=60), HOUR + 120, concentrated=True)


@pytest.fixture
def broker(secured, monkeypatch):
    broker, folder = secured
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PASSWORD", PASSWORD)
    monkeypatch.setenv("KEY_PASSWORD", KEY_PASSWORD)
    return broker


@contextmanager
def daemon_at(broker, listener, topics, settings):
    """No secret shows, whatever becomes of it."""
    with ForkedDaemon(Path(), topics, NORTH, bootstrap=f"127.0.0.1:{broker.ports[listener]}", **settings) as daemon:
        yield daemon
        shown = "".join(daemon.get(route)[1] for route in ("/metrics", "/readyz", "/feeders"))
    assert "s3cret" not in shown + daemon.log
    assert "Traceback" not in daemon.log, daemon.log


def filled(broker):
    (topics := Topics(broker.bootstrap).create_input()).send(b"north", STREAM)
    return topics


def deny(topics, kind, name, operation):
    """Forbid the user `grid` one thing. The numbers are those of Kafka's protocol."""
    resource, operations = {"topic": 2, "group": 3}[kind], {"all": 2, "read": 3, "write": 4}
    for action, permission in ((operations["all"], 3), (operations[operation], 2)):
        request = CreateAclsRequest(resource, name, 3, "User:grid", "*", action, permission)
        assert not topics.admin(lambda admin, each=request: admin._send_request(each)).creation_responses[0][0]


def each_way_in_works(broker):
    for listener, settings in WAYS_IN:
        with daemon_at(broker, listener, filled(broker), settings) as daemon:
            daemon.estimate_at("north", START + HOUR)
            daemon.wait(lambda: daemon.metric("published_total"))


def each_refusal_is_named(broker):
    topics = filled(broker)
    for listener, settings, cause in REFUSED:
        with daemon_at(broker, listener, topics, settings) as daemon:
            assert daemon.wait_for_reason("north", cause) + "; will keep trying" in daemon.log
            assert (daemon.get("/readyz")[0], daemon.metric("messages_total")) == (503, 0)


def access_rules_are_named(broker):
    for kind, name, operation in [("group", "group", "read"), ("topic", "input", "all"), ("topic", "state", "read")]:
        deny(topics := filled(broker), kind, getattr(topics, name), operation)
        with daemon_at(broker, "SASL", topics, LOGIN) as daemon:
            assert getattr(topics, name) in daemon.wait_for_reason("north", "its access rules")
            assert daemon.get("/healthz")[0] == 200

    deny(topics := filled(broker), "topic", topics.estimates, "write")
    with daemon_at(broker, "SASL", topics, LOGIN) as daemon:
        daemon.wait_for_reason("north", f"do not let this user use the topic {topics.estimates}")
        daemon.wait(lambda: topics.committed() == len(STREAM))  # The snapshots go on.


def a_replaced_secret_is_taken_up_once_it_works(broker):
    topics, secret = filled(broker), Path("rotated")
    secret.write_text(PASSWORD)
    with daemon_at(broker, "BOTH", topics, SASL | {"sasl_password_file": secret.name}) as daemon:
        daemon.wait_ready()
        refusals = broker.log.read_text().count("invalid credentials")
        secret.write_text("not yet")
        daemon.wait(lambda: broker.log.read_text().count("invalid credentials") > refusals)
        daemon.wait_ready()
        secret.write_text(PASSWORD + "\n")
        daemon.wait(lambda: daemon.log.count("connected to Kafka") > 1 and "was replaced" in daemon.log)
        topics.send(b"north", STREAM[-1:])
        daemon.wait(lambda: daemon.metric("messages_total") == len(STREAM) + 1)


def test_each_way_in_works_each_refusal_is_named_and_no_secret_shows(broker):
    """One test, so that only one of the processes that share the tests has to start this broker."""
    each_way_in_works(broker)
    each_refusal_is_named(broker)
    access_rules_are_named(broker)
    a_replaced_secret_is_taken_up_once_it_works(broker)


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
    said = forked_streamid(tmp_path, "run", "--config", tmp_path / "c.toml", status=2)
    assert expected in said
    assert PASSWORD not in said
