import json
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from cellcache_services import Client
from tests.support.files import ROOT
from tests.support.testbeds import eventually, http

pytestmark = pytest.mark.slow


def test_a_wheel_runs_the_demo_and_its_dashboard_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    python = tmp_path / "venv" / "bin" / "python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps", "--no-index"]
    subprocess.run([*pip, *tmp_path.glob("*.whl")], check=True)
    # The dependencies are borrowed. A folder named in a .pth file does not bring the editable install along.
    packages = next((tmp_path / "venv" / "lib").glob("python*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = subprocess.check_output([python, "-c", "import cellcache; print(cellcache.__file__)"], cwd=tmp_path)
    assert Path(where.decode().strip()).is_relative_to(packages)

    command = [shutil.which("cellcache", path=python.parent), "demo", "--port", "0", "--state", "state"]
    with subprocess.Popen([*command, "--processes", "2", "--turn-s", "0.05"], cwd=tmp_path) as demo:
        try:
            eventually((tmp_path / "state" / "testbed.json").exists, 120)
            url = json.loads((tmp_path / "state" / "testbed.json").read_text())["coordinator"]["url"]
            files = [path.name for path in (ROOT / "coordinator" / "cellcache_coordinator" / "dashboard").iterdir()]
            for path in ("", "vendor/plotly.min.js", *(f"dashboard/{name}" for name in files)):
                assert http.get(f"{url}/{path}").raise_for_status().content
            with Client(url) as client:
                eventually(lambda: client.status().state == "converged")
        finally:
            demo.send_signal(signal.SIGINT)
