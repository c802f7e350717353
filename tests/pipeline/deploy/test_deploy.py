"""There is no container engine here: the files are linted, and compose's commands are run as processes."""

import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import numpy as np
import pytest
import typer
import yaml

import pipeline
from benchmarks.processes import OGAM, PATIENCE, Process, free_port
from pipeline.cli.app import app
from pipeline.store import read_status

ROOT = Path(__file__).parents[3]
KUBERNETES = ROOT / "deploy" / "kubernetes"
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()
KUSTOMIZATION = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())
MANIFESTS = [KUBERNETES / name for name in KUSTOMIZATION["resources"]]
RESOURCES = [each for path in MANIFESTS for each in yaml.safe_load_all(path.read_text())]
PODS = {
    each["metadata"]["name"]: each["spec"]["template"] for each in RESOURCES if "template" in each["spec"]
}


def lint(tool, *arguments):
    program = Path(sys.executable).with_name(tool)
    done = subprocess.run([program, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_dockerfile_passes_hadolint_and_copies_only_what_its_context_has():
    lint("hadolint", "deploy/Dockerfile")
    copied = {
        name for line in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M) for name in line.split()
    }
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / name).exists() for name in copied)
    assert int(re.findall(r"^USER (\d+)", DOCKERFILE, re.M)[-1]) > 0


def test_the_compose_file_fits_its_schema_and_publishes_only_on_loopback():
    lint("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")
    published = {name: each["ports"] for name, each in SERVICES.items() if "ports" in each}
    assert published.keys() == {"kafka", "coordinator", "serve"}
    assert all(port.startswith("127.0.0.1:") for ports in published.values() for port in ports)
    assert not {"volumes", "container_name"} & SERVICES["worker"].keys()


def test_the_manifests_fit_the_kubernetes_schemas():
    assert lint("kubernetes-validate", "--strict", *MANIFESTS).count("passed") == len(RESOURCES)


@pytest.mark.skipif(not shutil.which("kubectl"), reason="there is no kubectl on the PATH")
def test_kustomize_builds_the_manifests(tmp_path):
    built = subprocess.run(
        ["kubectl", "kustomize", KUBERNETES], capture_output=True, text=True, check=True
    ).stdout
    (tmp_path / "built.yaml").write_text(built)
    assert (
        lint("kubernetes-validate", "--strict", tmp_path / "built.yaml").count("passed") == len(RESOURCES) + 1
    )


@pytest.mark.parametrize("name", PODS)
def test_each_pod_has_a_command_that_ogam_accepts_with_the_config_file(name, tmp_path, monkeypatch):
    (container,) = PODS[name]["spec"]["containers"]
    (tmp_path / "ogam.toml").write_text((KUBERNETES / "ogam.toml").read_text())
    monkeypatch.setenv("OGAM_CONFIG", str(tmp_path / "ogam.toml"))
    _, role, *arguments = container["command"]
    group = typer.main.get_command(app)
    options = group.commands[role].make_context(role, arguments, parent=typer.Context(group)).params
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    assert options.get("http", options.get("health")) == f"0.0.0.0:{ports['http']}"
    assert options.get("port") == ports.get("dask")
    mounts = {each["name"]: each["mountPath"] for each in container["volumeMounts"]}
    if role in ("serve", "score"):
        shared = tomllib.loads((KUBERNETES / "ogam.toml").read_text())
        assert (options["store"], options.get("source", shared["source"])) == (
            shared["store"],
            shared["source"],
        )
        assert str(Path(options["store"]).parent) == mounts["store"]
    else:
        assert str(Path(options["tls_key"]).parent) == mounts["tls"]
    assert {"startupProbe", "livenessProbe", "readinessProbe", "resources"} <= container.keys()
    policy = next(each for each in RESOURCES if each["metadata"]["name"] == "ogam-ingress")["spec"]
    assert policy["podSelector"]["matchLabels"].items() <= PODS[name]["metadata"]["labels"].items()
    assert set(ports.values()) <= {each["port"] for rule in policy["ingress"] for each in rule["ports"]}


def test_the_manifests_name_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert KUSTOMIZATION["images"][0]["newTag"] == version


@pytest.mark.skipif(not shutil.which("promtool"), reason="there is no promtool on the PATH")
def test_each_alert_fires_on_its_fault_and_not_on_an_idle_topic():
    subprocess.run(["promtool", "test", "rules", Path(__file__).with_name("alerts.yaml")], check=True)


class Compose(ExitStack):
    """Starts a service from its own command and environment, with addresses and paths made local."""

    def __init__(self, folder, broker):
        super().__init__()
        self.folder, self.store, self.count = folder, None, 0
        self.topic, self.http, scheduler = f"hires-{free_port()}", free_port(), free_port()
        self.predictions = free_port()
        self.moves = {
            "kafka:9092/hires": f"{broker.address}/{self.topic}",
            "kafka:9092": broker.address,
            "^hires(?=$|-scores$)": self.topic,
            r"0\.0\.0\.0:8000|127\.0\.0\.1:8000": f"127.0.0.1:{self.predictions}",
            "scheduler:8786": f"127.0.0.1:{scheduler}",
            "^8786$": str(scheduler),
            r"0\.0\.0\.0:8080|127\.0\.0\.1:8080": f"127.0.0.1:{self.http}",
            r"0\.0\.0\.0": "127.0.0.1",
            "^/opt/demo/": f"{ROOT}/deploy/",
        }

    def up(self, name):
        service, self.count = SERVICES[name], self.count + 1
        home = self.folder / f"{name}-{self.count}"
        home.mkdir()
        moves = self.moves | {":8787": f":{free_port()}"}
        for volume in service.get("volumes", ()):
            source, target, *_ = volume.split(":")
            moves[f"^{target}"] = str(self.folder / source)

        def moved(text):
            pattern = "|".join(f"({old})" for old in moves)
            return re.sub(pattern, lambda match: list(moves.values())[match.lastindex - 1], str(text))

        def local(command):
            return [*{"ogam": OGAM, "python": [sys.executable]}[command[0]], *map(moved, command[1:])]

        env = {key: moved(value) for key, value in service.get("environment", {}).items()}
        self.store = env.get("OGAM_STORE", self.store)
        env |= {"HOME": str(home), "TMPDIR": str(home), "no_proxy": "127.0.0.1"}
        process = self.enter_context(Process(local(service["command"]), self.folder, env, cwd=home))
        if "healthcheck" in service:
            check = local(service["healthcheck"]["test"][1:])
            process.healthy = lambda: subprocess.run(check, env=env, capture_output=True).returncode == 0
        return process

    def get(self, path):
        return httpx.get(f"http://127.0.0.1:{self.http}{path}", trust_env=False, timeout=PATIENCE).text

    def metric(self, name):
        with suppress(httpx.TransportError):
            return float(re.search(rf"^ogam_{name} (.*)", self.get("/metrics"), re.M)[1])


@pytest.mark.slow
def test_the_compose_services_learn_every_row_while_workers_join_and_leave(tmp_path, broker):
    with Compose(tmp_path, broker) as compose:

        def learns_on_with(workers):
            coordinator.until(lambda: compose.metric("workers") == workers, f"{workers} workers")
            rows = compose.metric("rows_total")
            coordinator.until(lambda: compose.metric("rows_total") > rows + 3000, "more rows")

        scheduler = compose.up("scheduler")
        for name in ("topic", "scores-topic"):
            assert compose.up(name).wait(PATIENCE) == 0
        readers = _, scorer = compose.up("serve"), compose.up("score")
        scheduler.until(scheduler.healthy)
        workers = [compose.up("worker") for _ in range(SERVICES["worker"]["deploy"]["replicas"])]
        coordinator, producer = compose.up("coordinator"), compose.up("producer")
        learns_on_with(2)
        for process in (coordinator, *workers, *readers):
            process.until(process.healthy)
        joiner = compose.up("worker")
        workers[0].terminate()
        assert workers[0].wait(PATIENCE) == 0
        joiner.says("Joined")
        learns_on_with(2)
        workers[1].kill()
        learns_on_with(1)

        producer.terminate()
        assert producer.wait(PATIENCE) == 0
        sent = int(re.search(r"Sent (\d+) messages", producer.output)[1])
        coordinator.until(lambda: compose.metric("rows_total") + compose.metric("rejected_total") >= sent)
        assert "A model of hires" in compose.get("/")
        assert compose.get("/metrics").count("ogam_lag_messages{") == 4
        row = {"hour": 8, "temperature": 21, "wind": 0, "station": "campus"}
        reply = httpx.post(f"http://127.0.0.1:{compose.predictions}/predict", json=row, trust_env=False)
        assert reply.json()["prediction"] == pytest.approx([np.exp(2.2)], rel=0.25)
        for process in readers:
            process.terminate()
            assert process.wait(PATIENCE) == 0, process.output
        assert re.search(r" [1-9][\d,]* messages answered", scorer.output)
        coordinator.terminate()
        assert coordinator.wait(PATIENCE) == 0, coordinator.output

    status = read_status(compose.store)
    assert status["rows"] + status["rejected"] == sent
    assert 0 < status["rejected"] < 0.01 * sent
    wind = np.linspace(1, 10, 10)
    assert np.std(pipeline.load(compose.store).component("wind", wind) + 0.04 * wind) < 0.02
