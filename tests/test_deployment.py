"""What can be checked of ./run and the Compose stack without a network or a Docker engine."""

import hashlib
import os
import platform
import re
import shutil
import subprocess
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
SECRETS = re.findall(r"^(\w+)=$", (ROOT / ".env.example").read_text(), re.MULTILINE)


def call(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **options)


def tool(name):
    if not (path := shutil.which(name)) and not os.environ.get("CI"):
        pytest.skip(f"{name} is not installed")
    return path or name


def compose_config(secrets):
    values = {"PATH": os.environ["PATH"]} | {name: f"secret-{name}" for name in secrets}
    return call(
        tool("docker-compose"), "--env-file", ".env.example", "config", cwd=ROOT, env=values
    )


@pytest.fixture(scope="module")
def services():
    result = compose_config(SECRETS)
    assert result.returncode == 0, result.stderr
    return yaml.safe_load(result.stdout)["services"]


def test_every_service_is_checked_and_published_on_loopback_only(services):
    assert set(services) == {"api", "ticker", "postgres", "redis", "prometheus", "grafana"}
    assert all(service["healthcheck"]["test"] for service in services.values())
    ports = {name: service["ports"] for name, service in services.items() if "ports" in service}
    assert set(ports) == {"api", "prometheus", "grafana"}
    assert all("127.0.0.1" in str(port) for published in ports.values() for port in published)


def test_no_secret_has_a_default():
    uses = re.findall(r"\$\{(\w+)(..)", (ROOT / "docker-compose.yml").read_text())
    assert set(uses) == {(name, ":?") for name in SECRETS}
    result = compose_config(SECRETS[1:])
    assert result.returncode != 0
    assert "set it in .env" in result.stderr


def test_mounted_and_copied_paths_exist():
    mounted = re.findall(r"- \./([^:]+):", (ROOT / "docker-compose.yml").read_text())
    copies = re.findall(r"^COPY (?!--)(.+) \S+$", (ROOT / "docker/Dockerfile").read_text(), re.M)
    copied = " ".join(copies).split()
    assert mounted
    assert [path for path in mounted + copied if not (ROOT / path).exists()] == []
    assert set(copied) == set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M))


def test_image_does_not_run_as_root():
    last_stage = (ROOT / "docker/Dockerfile").read_text().rpartition("\nFROM ")[2]
    assert int(re.findall(r"^USER (.+)", last_stage, re.M)[-1]) > 0


def test_prometheus_scrapes_both_roles_with_the_metrics_key(services, tmp_path):
    path = shutil.copytree(ROOT / "docker/prometheus", tmp_path / "etc") / "prometheus.yml"
    config = yaml.safe_load(path.read_text())
    (job,) = config["scrape_configs"]
    targets = [target for group in job["static_configs"] for target in group["targets"]]
    assert targets == ["api:8000", "ticker:8000"]
    key_file = job["authorization"]["credentials_file"]
    assert f'DRIFTCHARGE_METRICS_KEY" > {key_file}' in services["prometheus"]["command"][0]

    (tmp_path / "key").touch()
    path.write_text(path.read_text().replace(key_file, str(tmp_path / "key")))
    result = call(tool("promtool"), "check", "config", path)
    assert result.returncode == 0, result.stdout + result.stderr


def test_grafana_finds_its_dashboards(services):
    path = ROOT / "docker/grafana/provisioning/dashboards/driftcharge.yml"
    (provider,) = yaml.safe_load(path.read_text())["providers"]
    assert any(provider["options"]["path"] in str(v) for v in services["grafana"]["volumes"])


def test_lock_agrees_with_the_declared_dependencies():
    packages = tomllib.loads((ROOT / "uv.lock").read_text())["package"]
    (ours,) = (package for package in packages if package["name"] == "driftcharge")
    locked = {(r["name"], r["specifier"]) for r in ours["metadata"]["requires-dist"]}
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert locked == {re.match(r"([\w-]+)(?:\[.*])?(\S+)", line).groups() for line in declared}


@pytest.fixture
def checkout(tmp_path):
    """./run beside a stand-in for the wheel of uv, and programs that print how they were called."""
    root = tmp_path / "a checkout"
    (root / ".venv/bin").mkdir(parents=True)
    shutil.copy(ROOT / "run", root)
    for name in ("driftcharge", "python"):
        (root / ".venv/bin" / name).write_text('#!/bin/sh\nprintf "%s\\n" $$ "$PWD" "$@"\n')
        (root / ".venv/bin" / name).chmod(0o755)
    wheel = tmp_path / f"uv-1-manylinux_macosx_{platform.machine()}.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("uv-1.data/scripts/uv", "#!/bin/sh\necho progress\n")
    digest = hashlib.sha256(wheel.read_bytes()).hexdigest()
    (root / "uv.lock").write_text(
        '[[package]]\nname = "uv"\nversion = "1"\n'
        f'wheels = [{{ url = "{wheel.as_uri()}", hash = "sha256:{digest}" }}]\n'
    )
    venv.create(tmp_path / "bare", symlinks=True)  # A Python with no pip.
    for name in ("dirname", "readlink"):
        (tmp_path / "bare/bin" / name).symlink_to(shutil.which(name))
    return root


def run(checkout, *arguments):
    cwd = checkout.parent
    with subprocess.Popen(
        [checkout / "run", *arguments],
        cwd=cwd,
        env={"PATH": str(cwd / "bare/bin")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        out, err = process.communicate(timeout=60)
    return process, out.splitlines(), err


def test_run_installs_uv_without_pip_and_becomes_the_program(checkout):
    process, out, _ = run(checkout, "prices", "a file.csv")
    assert out == [str(process.pid), str(checkout.parent), "prices", "a file.csv"]


def test_run_test_takes_the_whole_suite_unless_given_a_path(checkout):
    assert run(checkout, "test", "-q")[1][-2:] == ["-q", str(checkout / "tests")]
    assert run(checkout, "test", "--quick")[1][-6:-3] == ["--quick", "-n", "3"]
    (checkout.parent / "test_x.py").touch()
    assert run(checkout, "test", "test_x.py::test_y")[1][-1] == "test_x.py::test_y"


def test_run_refuses_a_download_that_differs_from_the_lock(checkout):
    next(checkout.parent.glob("*.whl")).write_bytes(b"cut short")
    process, out, err = run(checkout, "serve")
    assert (process.returncode, out) == (1, [])
    assert "does not match uv.lock" in err
    assert list((checkout / ".uv").iterdir()) == []


def test_run_says_when_python_is_missing(checkout):
    for python in (checkout.parent / "bare/bin").glob("python*"):
        python.unlink()
    process, _, err = run(checkout, "serve")
    assert process.returncode == 1
    assert "Python 3.11 or newer" in err
