import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from cellcache_cli._testbed.testbed import Testbed

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.testbeds", "tests.support.browser", "tests.support.origins", "tests.support.players"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--agents-python", default=sys.executable, help="Run agents with it: that of a slim install.")


def pytest_configure(config):
    Testbed.agents_python = os.path.abspath(config.getoption("agents_python"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"a skipped test is a failure in CI: {report.longrepr}"
    return report
