"""What went wrong with Kafka, in words that name the cause and the setting to look at."""

import os
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from aiokafka import errors

from streamid.config import KafkaConfig
from streamid.durations import format_duration
from streamid.errors import StreamidError

_SILENCE = (errors.RequestTimedOutError, errors.KafkaTimeoutError, TimeoutError)
_LOST = (errors.KafkaConnectionError, errors.NodeNotReadyError, ConnectionResetError)

_REFUSALS: dict[type[BaseException], str] = {
    errors.SaslAuthenticationFailed: "it refuses the user {user!r} or the password",
    errors.UnsupportedSaslMechanismError: "it does not offer kafka.sasl_mechanism = {mechanism}",
    errors.IllegalSaslStateError: "it expects no SASL on this port: check kafka.security_protocol",
    errors.InvalidSessionTimeoutError: (
        "it refuses kafka.session_timeout = {timeout}, which must lie between the broker's"
        " group.min.session.timeout.ms and group.max.session.timeout.ms (6 s and 30 minutes by default)"
    ),
    errors.InconsistentGroupProtocolError: "another program uses the group {group!r}: choose another kafka.group",
    errors.GroupAuthorizationFailedError: "its access rules do not let this user into the group {group!r}",
    errors.TopicAuthorizationFailedError: "its access rules do not let this user use the topic {topic}",
    errors.UnknownTopicOrPartitionError: "the topic {topic} does not exist, or no broker answered for it",
    errors.MessageSizeTooLargeError: "the topic {topic} refuses a record as too large: raise its max.message.bytes",
    errors.NotEnoughReplicasError: "the topic {topic} has fewer replicas in sync than its min.insync.replicas",
}


class BrokerProblem(errors.KafkaError):  # type: ignore[misc]
    """Its text is the cause alone. `answered` tells a broker that refuses from one that is away."""

    def __init__(self, cause: str, answered: bool = True) -> None:
        super().__init__(cause)
        self.cause, self.answered = cause, answered

    def __str__(self) -> str:
        return self.cause


def describe(kafka: KafkaConfig, error: BaseException) -> str:
    """The sentence for the log, for `/readyz` and for the page."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    problem = problem_of(kafka, error, kafka.input_topic)
    return f"{'cannot use' if problem.answered else 'no answer from'} Kafka at {kafka.bootstrap}: {problem}"


@contextmanager
def about_topic(kafka: KafkaConfig, topic: str) -> Iterator[None]:
    """aiokafka's errors seldom say which topic they are about."""
    try:
        yield
    except errors.KafkaError as error:
        raise problem_of(kafka, error, topic) from None


def problem_of(kafka: KafkaConfig, error: BaseException, topic: str = "") -> BrokerProblem:
    if isinstance(error, BrokerProblem):
        return error
    if text := _REFUSALS.get(type(error)):
        settings = {"user": kafka.sasl_username, "mechanism": kafka.sasl_mechanism, "group": kafka.group}
        return BrokerProblem(text.format(topic=topic, timeout=format_duration(kafka.session_timeout), **settings))
    if isinstance(error, ssl.SSLCertVerificationError):
        return BrokerProblem(f"its certificate is not trusted ({error.verify_message}): check kafka.ssl_cafile")
    if isinstance(tls := error.__cause__ or error, ssl.SSLError):
        return BrokerProblem(f"TLS failed ({tls.reason}): check kafka.security_protocol and kafka.ssl_certfile")
    if isinstance(error, _SILENCE):
        return BrokerProblem("a request timed out", answered=False)
    if isinstance(error, _LOST):
        return BrokerProblem("the connection was lost", answered=False)
    if isinstance(error, OSError):
        number = None if isinstance(error, socket.gaierror) else error.errno
        cause = os.strerror(number) if number else error.strerror or str(error)  # asyncio's text omits the cause
        return BrokerProblem(cause[:1].lower() + cause[1:], answered=False)
    return BrokerProblem(str(error) if isinstance(error, StreamidError) or not topic else f"{error} (topic {topic})")


def problem_connecting(kafka: KafkaConfig, error: BaseException) -> BrokerProblem:
    """A broker hangs up without a word on a client that speaks another protocol than its port does."""
    problem = problem_of(kafka, error)
    if isinstance(error, _LOST) and not problem.answered:
        certificate = ", and whether it wants a kafka.ssl_certfile" * ("SSL" in kafka.security_protocol)
        return BrokerProblem(f"it closed the connection: if it is running, check kafka.security_protocol{certificate}")
    return problem
