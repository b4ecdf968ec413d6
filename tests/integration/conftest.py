import pytest

from streamid_sim.processes import tansu
from support.brokers import ApacheKafka, uses_apache_kafka
from support.programs import Topics


@pytest.fixture(scope="session")
def apache_kafka(tmp_path_factory):
    if not uses_apache_kafka():
        pytest.skip("needs Apache Kafka, and so Java and Maven")
    with ApacheKafka(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture(scope="session")
def bootstrap(request, tmp_path_factory):
    if uses_apache_kafka():
        yield request.getfixturevalue("apache_kafka").bootstrap
    else:
        with tansu(tmp_path_factory.mktemp("tansu")) as address:
            yield address


@pytest.fixture
def topics(bootstrap):
    return Topics(bootstrap)
