"""Fixtures for a real S3 server. Set VISTA_TEST_S3 to the URL of another to use that instead."""

import pytest

from benchmarks.s3 import new_bucket, s3_environment


@pytest.fixture(scope="session")
def s3_settings():
    with s3_environment() as ports:
        yield ports


@pytest.fixture(scope="session")
def s3_bucket(s3_settings, tmp_path_factory):
    with new_bucket(s3_settings, tmp_path_factory.mktemp("s3")) as url:
        yield url
