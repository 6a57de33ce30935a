"""What a registry would give, made from Debian's packages and a folder of wheels. The images are kept between runs."""

import hashlib
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[2]  # it imports no other part of the tests, so that it can run before they are installed
BASE, REDIS = "cellcache-test/base", "cellcache-test/redis"
_REDIS_FILE = f"""
FROM {BASE}
COPY *.deb /tmp/
RUN dpkg --install /tmp/*.deb && rm /tmp/*.deb && install -d -o redis -g redis /data
"""
_BUILDER_FILE = f"""
FROM {BASE}
COPY *.whl /wheels/
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
"""


def docker(*arguments, **options):
    done = subprocess.run(["docker", *map(str, arguments)], capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, f"docker {arguments}:\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def why_not():
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True, check=False).returncode:
        return "no Docker engine answers"
    return None if shutil.which("mmdebstrap") else "mmdebstrap is not installed"


def _exists(image):
    return bool(docker("images", "--quiet", image))


def _build(image, folder, text):
    (folder / "Dockerfile").write_text(text)
    docker("build", "--network=none", "--force-rm", "--tag", image, folder)


def _make_base_and_redis(folder):
    """Of this machine's own release of Debian, from its own sources."""
    (debs := folder / "redis").mkdir()
    (debs / "partial").mkdir()
    sources = [*Path("/etc/apt").glob("sources.list"), *Path("/etc/apt").glob("sources.list.d/debian.sources")]
    settings = subprocess.check_output(["apt-config", "dump", "Acquire"], text=True)
    (folder / "apt.conf").write_text(settings)
    fetch = f"apt-get install --yes --download-only -o Dir::Cache::archives={shlex.quote(str(debs))} redis-server"
    options = [
        "--variant=essential",
        "--include=python3,python3-pip,passwd,libstdc++6",
        f"--aptopt={folder / 'apt.conf'}",
        "--dpkgopt=force-unsafe-io",
        f"--customize-hook=APT_CONFIG=$MMDEBSTRAP_APT_CONFIG {fetch}",
    ]
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    subprocess.run(["mmdebstrap", "--quiet", *options, release, folder / "base.tar", *sources], stdout=2, check=True)
    docker("import", "--change", "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", folder / "base.tar", BASE)
    _build(REDIS, debs, _REDIS_FILE)


def _download_wheels(folder):
    """For Debian's Python, which the base has too."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    pip = [sys.executable, "-m", "pip", "--python", "/usr/bin/python3"]
    options = ["--quiet", "--only-binary=:all:", "--constraint", ROOT / "constraints.txt"]
    wanted = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    subprocess.run([*pip, "download", *options, "--dest", folder, *wanted], check=True)


def prepared():
    """The variables that make a compose file use these images."""
    builder = f"cellcache-test/builder:{hashlib.sha256((ROOT / 'constraints.txt').read_bytes()).hexdigest()[:12]}"
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(1) as thread:
        folder = Path(name)
        folder.chmod(0o755)  # apt downloads as another user
        wheels = not _exists(builder) and thread.submit(_download_wheels, folder / "wheels")
        if not (_exists(BASE) and _exists(REDIS)):
            _make_base_and_redis(folder)
        if wheels:
            wheels.result()
            _build(builder, folder / "wheels", _BUILDER_FILE)
    return {"TESTBED_BASE": BASE, "TESTBED_BUILDER": builder, "TESTBED_REDIS": REDIS, "TESTBED_TAG": "test"}


if __name__ == "__main__":
    print("export", *(f"{name}={value}" for name, value in prepared().items()))
