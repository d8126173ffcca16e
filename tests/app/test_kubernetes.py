"""deploy/base, built by Kustomize, checked against Kubernetes' schemas, and run as processes."""

import re
import shutil
import subprocess
from contextlib import ExitStack

import httpx
import kubernetes_validate
import pytest
import yaml

from app.server.outlet import LINGER_SECONDS
from app.worker.supervisor import STOP_SECONDS
from tests.support import hostile
from tests.support.data import ROOT
from tests.support.processes import INSTALLED, Process, Server, eventually, free_port, ibr
from tests.support.servers import program
from tests.support.smoke import first_three_calls


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    """By kind and name, from the overlay that the docs show."""
    folder = tmp_path_factory.mktemp("deploy")
    shutil.copytree(ROOT / "deploy/base", folder / "base")
    (overlay := folder / "mine").mkdir()
    shown = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text(), re.S)[1]
    (overlay / "kustomization.yaml").write_text(shown)
    built = subprocess.check_output([program("kubectl"), "kustomize", overlay])
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(built)}


def pod(objects, name):
    workload = objects.get(("Deployment", name)) or objects["Job", name]
    return workload["spec"]["template"]


def container(objects, name):
    (only,) = pod(objects, name)["spec"]["containers"]
    return only


def settings(objects, name):
    """The container's variables, but for those of the Secret."""
    given = container(objects, name)
    config_map = objects["ConfigMap", given["envFrom"][0]["configMapRef"]["name"]]
    variables = config_map["data"] | {each["name"]: each["value"] for each in given.get("env", ())}
    return {key.removeprefix("IBR_").lower(): value for key, value in variables.items()}


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_every_object_fits_its_schema(objects, version):
    assert {kind for kind, _ in objects} >= {"Deployment", "Job", "Service", "ConfigMap"}
    for each in objects.values():
        kubernetes_validate.validate(each, version, strict=True)
    misspelled = objects["Service", "ibr-api"] | {"spec": {"prots": []}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelled, version, strict=True)


@pytest.mark.parametrize("name", ["ibr-api", "ibr-worker", "ibr-migration"])
def test_every_pod_is_restricted_and_limited(objects, name):
    own = container(objects, name)
    context = pod(objects, name)["spec"]["securityContext"] | own["securityContext"]
    assert context["runAsNonRoot"]
    assert context["readOnlyRootFilesystem"]
    assert context["allowPrivilegeEscalation"] is False
    assert context["capabilities"] == {"drop": ["ALL"]}
    assert context["seccompProfile"] == {"type": "RuntimeDefault"}
    assert set(own["resources"]["limits"]) == {"cpu", "memory"}
    assert own["image"].startswith("registry.example/")


def test_the_service_leads_to_the_api_alone(objects):
    selector = objects["Service", "ibr-api"]["spec"]["selector"].items()
    names = ("ibr-api", "ibr-worker", "ibr-migration")
    chosen = [
        name for name in names if selector <= pod(objects, name)["metadata"]["labels"].items()
    ]
    assert chosen == ["ibr-api"]


def test_a_pod_has_time_to_stop_in_good_order(objects):
    def allowed(name):
        return pod(objects, name)["spec"]["terminationGracePeriodSeconds"]

    api, probe = settings(objects, "ibr-api"), container(objects, "ibr-api")["readinessProbe"]
    assert float(api["drain_seconds"]) > probe["periodSeconds"] * probe["failureThreshold"]
    stopping = float(api["drain_seconds"]) + float(api["grace_seconds"]) + LINGER_SECONDS
    assert allowed("ibr-api") > stopping
    assert allowed("ibr-worker") > STOP_SECONDS


def probes(own, port):
    """Whether each of the container's probes succeeds, with this port for the one it declares."""
    (declared,) = own["ports"]
    found = {}
    for name in ("startupProbe", "readinessProbe", "livenessProbe"):
        if name in own:
            assert own[name]["httpGet"]["port"] == declared["name"]
            url = f"http://127.0.0.1:{port}{own[name]['httpGet']['path']}"
            # The kubelet sends the pod's address as the host, and no key.
            options = {"headers": {"Host": "pod.example"}, "trust_env": False}
            found[name] = hostile.succeeds(lambda: httpx.get(url, **options))  # noqa: B023
    return found


def test_the_commands_and_probes_work_as_plain_processes(objects, postgresql, tmp_path):
    secret = {"database_url": postgresql.new_database()}
    migration = container(objects, "ibr-migration")["command"][1:]
    for_migration = settings(objects, "ibr-migration") | secret
    assert ibr(*migration, command=INSTALLED, **for_migration).returncode == 0
    key = ibr("keys", "create", "admin", "--role", "write", **secret).stdout.strip()

    # The test's own ports, and loopback in place of the pod's interfaces.
    api, worker = container(objects, "ibr-api"), container(objects, "ibr-worker")
    flags = " ".join(api["command"][2:]).replace(f"--port {api['ports'][0]['containerPort']}", "")
    assert "--port" not in flags
    for_worker = settings(objects, "ibr-worker") | secret
    assert for_worker["worker_port"] == str(worker["ports"][0]["containerPort"])
    assert for_worker["worker_host"] == "0.0.0.0"
    for_worker |= {"worker_host": "127.0.0.1", "worker_port": free_port()}

    with ExitStack() as stack:
        stack.enter_context(
            Process(tmp_path, *worker["command"][1:], command=INSTALLED, **for_worker)
        )
        flags = flags.replace("0.0.0.0", "127.0.0.1").split()
        server = Server(
            tmp_path, *flags, command=INSTALLED, **settings(objects, "ibr-api") | secret
        )
        stack.enter_context(server).api.headers["Authorization"] = f"Bearer {key}"
        assert list(probes(api, server.port).values()) == [True] * 3
        eventually(lambda: list(probes(worker, for_worker["worker_port"]).values()) == [True] * 2)
        first_three_calls(server.api)

        server.process.terminate()
        eventually(lambda: not probes(api, server.port)["readinessProbe"])
        assert probes(api, server.port)["livenessProbe"]
