"""Real `ibr` processes, and a client for them."""

import json
import os
import socket
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.support import forking
from tests.support.data import EXAMPLES

IBR = str(Path(sys.executable).with_name("ibr"))
# The `command` for a test that wants the installed program, where a fork would stand in for it.
INSTALLED = (IBR,)
PATIENCE = 90  # generous: it bounds a hang, and measures nothing
# Tests wait for a lease to run out. On a busy machine, a shorter one can run out by itself.
SHORT_LEASE_SECONDS = 5
# A look often costs a request, so a long wait looks less often. It must still catch what is brief.
FIRST_PAUSE_SECONDS = 0.02
LONGEST_PAUSE_SECONDS = 0.1
# Each client would otherwise load the authorities' certificates, which plain HTTP never needs.
NO_AUTHORITIES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def eventually(look, seconds=PATIENCE):
    """The first true value of `look()`."""
    deadline = time.monotonic() + seconds
    pause = FIRST_PAUSE_SECONDS
    while not (found := look()):
        assert time.monotonic() < deadline, f"still {found!r} after {seconds} s"
        time.sleep(pause)
        pause = min(1.2 * pause, LONGEST_PAUSE_SECONDS)
    return found


def free_port():
    """The connection leaves the port in TIME_WAIT, so no other test is given it for a minute."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = listener.getsockname()
        with socket.create_connection(address):
            listener.accept()[0].close()
    return address[1]


def environment(**settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("IBR_")}
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)  # compiling anew slows every start by a quarter
    return inherited | {f"IBR_{name.upper()}": str(value) for name, value in settings.items()}


def ibr(*arguments, cwd=None, command=None, **settings):
    """Runs `ibr ARGUMENTS` to its end."""
    arguments = [str(each) for each in arguments]
    options = {"cwd": cwd, "env": environment(**settings), "timeout": PATIENCE}
    if command is None and forking.is_allowed():
        return forking.run(arguments, **options)
    return subprocess.run(
        [*(command or INSTALLED), *arguments], capture_output=True, text=True, **options
    )


def after(preparation):
    """The command for `ibr`, in a process that first runs these statements."""
    return [sys.executable, "-c", f"{preparation}\nfrom app.cli.main import main; main()"]


def samples(url):
    """The metrics at a server's URL, by name and then label values."""
    response = httpx.get(f"{url}/metrics", trust_env=False, verify=NO_AUTHORITIES)
    families = text_string_to_metric_families(response.text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


class Calls:
    """Short ways to call the service, for any kind of httpx client."""

    def ok(self, method, path, status=200, **options):
        response = self.request(method, path, **options)
        assert response.status_code == status, response.text
        return response.json() if response.content else None

    def read(self, path, **params):
        return self.ok("GET", path, params=params or None)

    def upload(self, content, filename="table.csv", **fields):
        """`content` is a path, text or bytes."""
        if isinstance(content, Path):
            content, filename = content.read_bytes(), content.name
        elif isinstance(content, str):
            content = content.encode()
        return self.ok("POST", "/datasets", 201, files={"file": (filename, content)}, data=fields)

    def example(self, name="ozone"):
        return self.upload(EXAMPLES / f"{name}.csv")

    def submit(self, dataset, target, **fields):
        request = {"dataset": dataset["id"], "target": target, **fields}
        return self.ok("POST", "/fits", 202, json=request)

    def finished(self, job):
        return self.read(f"/jobs/{job['id']}", wait=PATIENCE)

    def fit(self, dataset, target, **fields):
        job = self.finished(self.submit(dataset, target, **fields))
        assert job["status"] == "succeeded", job
        return self.read(f"/models/{job['model_id']}")

    def predict(self, model, rows, **options):
        reference = model if isinstance(model, str) else model["id"]
        return self.ok("POST", "/predict", json={"model": reference, "rows": rows, **options})

    def every(self, path, **params):
        items, page = [], {"next": None}
        while not items or page["next"]:
            page = self.read(path, **params, **({"cursor": page["next"]} if page["next"] else {}))
            if not page["items"]:
                break
            items += page["items"]
        return items


class Api(Calls, httpx.Client):
    pass


class Process:
    """`ibr ARGUMENTS` in a folder, with its log in a file there."""

    def __init__(self, folder, *arguments, command=None, **settings):
        self.folder = folder
        self.arguments = arguments
        self.command = command
        self.settings = settings
        self.log_path = folder / f"{arguments[0]}-{time.monotonic_ns()}.log"
        self.start()

    def start(self):
        options = {"cwd": self.folder, "env": environment(**self.settings)}
        with self.log_path.open("a") as log:
            if self.command is None and forking.is_allowed():
                self.process = forking.Fork(
                    self.arguments, stdout=log.name, stderr=log.name, **options
                )
            else:
                self.process = subprocess.Popen(
                    [*(self.command or INSTALLED), *self.arguments],
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                    **options,
                )

    @property
    def log(self):
        return self.log_path.read_text()

    def events(self, message):
        whole = [line for line in self.log.splitlines() if line[:1] + line[-1:] == "{}"]
        return [event for event in map(json.loads, whole) if event["message"] == message]

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def job_process(self):
        """The child that took the latest job."""
        return psutil.Process(eventually(lambda: self.events("job started"))[-1]["pid"])

    def pause_fit(self, api, job):
        """An endless fit that has begun keeps its slot and its lease, and takes no more CPU."""
        # By this stage it has read its data, so it is not paused with a lock on the database.
        eventually(lambda: api.read(f"/jobs/{job['id']}")["stage"] == "searching")
        started = [each for each in self.events("job started") if each["job_id"] == job["id"]]
        psutil.Process(started[-1]["pid"]).suspend()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(30)
        finally:
            self.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Server(Process):
    def __init__(self, folder, *flags, port=None, **settings):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.api = self.client()
        super().__init__(folder, "serve", "--port", str(self.port), *flags, **settings)
        self.wait_until_up()

    def client(self, **options):
        return Api(
            base_url=self.url,
            timeout=2 * PATIENCE,
            trust_env=False,
            verify=NO_AUTHORITIES,
            **options,
        )

    def wait_until_up(self):
        def is_up():
            assert self.process.poll() is None, self.log
            with suppress(httpx.TransportError):
                return self.api.get("/health").is_success
            return False

        eventually(is_up)

    def restart(self):
        self.stop()
        self.start()
        self.wait_until_up()

    def __exit__(self, *_):
        self.api.close()
        self.stop()
