import os
import random
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

# An S3 client without credentials would ask a metadata address.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

pytest.register_assert_rewrite("helpers")

from helpers import local_cluster, s3_server  # noqa: E402

from dask_cpapr.utils import checks  # noqa: E402

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    text = "which series of seeds the calls without a random_state draw from"
    parser.addoption("--default-seeds", type=int, default=0, help=text)


def restart_default_seeds(config, name):
    """A test or fixture draws the same seeds in every run, whatever ran before it."""
    series = random.Random(f"{config.getoption('default_seeds')} {name}")
    checks.secrets = SimpleNamespace(randbits=series.getrandbits)


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup(fixturedef, request):
    restart_default_seeds(request.config, fixturedef.argname)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    restart_default_seeds(item.config, item.nodeid)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data, which is not part of the repository."""
    if (SHARED / "data").is_dir():
        return SHARED / "data"
    if os.environ.get("CI") == "true" and SHARED.exists():
        pytest.fail(f"{SHARED} exists but has no data folder")
    pytest.skip("the public data in ../shared/data is absent")


@pytest.fixture(scope="session")
def cases():
    return Path(__file__).parent / "cases"


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Two worker processes. Not the current client, so that other tests stay on threads."""
    with local_cluster(tmp_path_factory.mktemp("workers")) as client:
        yield client


@pytest.fixture(scope="session")
def s3_and_app():
    with s3_server() as both:
        yield both


@pytest.fixture(scope="session")
def s3(s3_and_app):
    """Storage options for moto's S3 server, which has a bucket called `bucket`."""
    return s3_and_app[0]


@pytest.fixture
def s3_faults(s3_and_app):
    """The `FaultyApp` of that server."""
    app = s3_and_app[1]
    yield app
    app.fault, app.status = None, "403 Forbidden"
