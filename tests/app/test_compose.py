"""docker-compose.yml's commands and environment, run as plain processes."""

import re
import subprocess
import sys
from contextlib import ExitStack

import yaml

from tests.support.data import ROOT
from tests.support.processes import Process, Server, eventually, free_port, ibr
from tests.support.servers import Redis
from tests.support.smoke import first_three_calls
from tests.support.teams import bearer

MANUAL = ROOT / "docs/deployment.md"
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


def test_only_the_api_is_published_and_only_on_loopback():
    published = {name: each["ports"] for name, each in SERVICES.items() if "ports" in each}
    assert published == {"api": ["127.0.0.1:8000:8000"]}
    password = SERVICES["postgres"]["environment"]["POSTGRES_PASSWORD"]
    assert {SERVICES[name]["environment"]["PGPASSWORD"] for name in ("api", "worker")} == {password}
    assert password.startswith("${POSTGRES_PASSWORD:?"), "it must have no default"
    assert COMPOSE["networks"]["default"] == {"internal": True}
    assert [name for name, each in SERVICES.items() if "networks" in each] == ["api"]
    assert "container_name" not in SERVICES["worker"], "it would prevent --scale"


def test_the_api_and_three_workers_serve_the_first_three_calls(postgresql, tmp_path):
    with ExitStack() as stack:
        database = postgresql.new_database()
        addresses = {
            "postgresql://ibr@postgres:5432/ibr": database,
            "redis://redis:6379/0": stack.enter_context(Redis()).url,
        }

        def settings(service):
            given = SERVICES[service]["environment"].items()
            return {
                name.removeprefix("IBR_"): addresses.get(value, value)
                for name, value in given
                if name != "PGPASSWORD"
            }

        assert set(settings("worker").values()) == {*addresses.values(), "9000"}
        command = SERVICES["worker"]["command"][1:]
        ports = [free_port() for _ in range(3)]
        workers = [
            stack.enter_context(
                Process(tmp_path, *command, **settings("worker") | {"WORKER_PORT": port})
            )
            for port in ports
        ]
        assert "ibr keys create" in ibr(*SERVICES["api"]["command"][1:], **settings("api")).stderr
        documented = re.search("compose run --rm api ibr (.*)", MANUAL.read_text())[1]
        key = ibr(*documented.split(), **settings("api")).stdout.strip()
        # The test's own port, and loopback in place of the container's interfaces.
        flags = " ".join(SERVICES["api"]["command"][2:]).replace("--port 8000", "")
        server = Server(tmp_path, *flags.replace("0.0.0.0", "127.0.0.1").split(), **settings("api"))
        assert stack.enter_context(server).api.get("/models").status_code == 401
        first_three_calls(stack.enter_context(server.client(headers=bearer(key))))
        assert server.children() == []
        eventually(lambda: any(worker.events("job announced") for worker in workers))
        *_, flag, script = SERVICES["worker"]["healthcheck"]["test"]
        check = [sys.executable, flag, script.replace("9000", str(ports[0]))]
        eventually(lambda: workers[0].events("worker ready"))
        assert subprocess.run(check).returncode == 0
        workers[0].stop()
        assert subprocess.run(check, capture_output=True).returncode == 1
