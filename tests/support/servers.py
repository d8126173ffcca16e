"""The tests' own PostgreSQL, Redis and RabbitMQ, which they may stop and start at will."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import psycopg
import pytest

from tests.support.processes import eventually, free_port

IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0


def program(name, *folders):
    """The program's path. Without it the test is skipped, or fails where every one is required."""
    known = [path for pattern in folders for path in sorted(Path("/").glob(f"{pattern}/{name}"))]
    found = str(known[-1]) if known else shutil.which(name)
    if found is None:
        give_up(f"{name} is not installed")
    return found


def require_curl_with_json():
    if b"--json" not in subprocess.check_output([program("curl"), "--help", "all"]):
        give_up("curl is older than 7.82")


def give_up(reason):
    (pytest.fail if os.environ.get("REQUIRE_ALL_TESTS") else pytest.skip)(reason)


class OwnServer:
    user = None
    stop_signal = signal.SIGTERM

    def __init__(self):
        self.port, self.env, self.process = free_port(), {}, None

    def __enter__(self):
        # Not under pytest's folder, which another user cannot enter.
        self.folder = Path(tempfile.mkdtemp(prefix="ibr-test-"))
        if self.user:
            shutil.chown(self.folder, self.user)
        self.prepare()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def prepare(self):
        pass

    def spawn(self, command):
        with (self.folder / "log").open("a") as log:
            return subprocess.Popen(
                command,
                cwd=self.folder,
                env=os.environ | self.env,
                user=self.user,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def start(self):
        self.process = self.spawn(self.command())

        def is_up():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            return self.answers()

        eventually(is_up)

    def answers(self):
        with suppress(OSError, psycopg.OperationalError), self.connect():
            return True
        return False

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port))

    @contextmanager
    def stopped(self):
        self.stop()
        yield
        self.start()

    @contextmanager
    def frozen(self):
        root = psutil.Process(self.process.pid)
        root.suspend()
        for process in (everyone := [root, *root.children(recursive=True)]):
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        try:
            yield
        finally:
            for process in everyone:
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def stop(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, self.stop_signal)
            self.process.wait(60)
            eventually(lambda: not self.answers())


class PostgreSql(OwnServer):
    stop_signal = signal.SIGQUIT  # as a crash would

    def __init__(self):
        super().__init__()
        self.programs = Path(program("initdb", "usr/lib/postgresql/*/bin")).parent
        self.user = "nobody" if IS_ROOT else None

    def prepare(self):
        options = ["--username=ibr", "--auth=trust", "--no-sync", "--encoding=UTF8", "--no-locale"]
        assert self.spawn([self.programs / "initdb", *options, "data"]).wait() == 0

    def command(self):
        options = ["-h", "127.0.0.1", "-p", str(self.port), "-k", "", "-c", "fsync=off"]
        return [self.programs / "postgres", "-D", "data", *options]

    def url(self, name="postgres"):
        return f"postgresql://ibr:hunter2@127.0.0.1:{self.port}/{name}"

    def connect(self):
        return psycopg.connect(self.url(), autocommit=True)

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)


class PgBouncer(OwnServer):
    """In transaction mode, with so few server connections that sessions must share them."""

    def __init__(self, database_url):
        super().__init__()
        self.program, self.behind = program("pgbouncer", "usr/sbin"), urlsplit(database_url)
        self.user = "nobody" if IS_ROOT else None
        self.url = database_url.replace(str(self.behind.port), str(self.port), 1)

    def command(self):
        (self.folder / "users").write_text(f'"{self.behind.username}" "hunter2"\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.behind.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = plain\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 2\n"
        )
        return [self.program, "pgbouncer.ini"]


class Nginx(OwnServer):
    def __init__(self, location, *, tls=False):
        super().__init__()
        self.program, self.location = program("nginx", "usr/sbin"), location
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.listen = f"127.0.0.1:{self.port} {'ssl' if tls else ''}"

    def command(self):
        self.folder.chmod(0o755)
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (self.folder / "nginx.conf").write_text(
            "daemon off; pid nginx.pid; events {} http { access_log off; "
            + "".join(f"{kind}_temp_path {kind}; " for kind in kinds)
            + f"server {{ listen {self.listen}; {self.location} }} }}"
        )
        return [self.program, "-p", self.folder, "-c", "nginx.conf", "-e", "stderr"]


class Redis(OwnServer):
    def __init__(self, certificate=None):
        """With the path of a key and its certificate, it speaks TLS."""
        super().__init__()
        self.certificate = certificate
        self.program = program("redis-server")
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def command(self):
        ports = ["--port", str(self.port)]
        if self.certificate:
            ports = ["--port", "0", "--tls-port", str(self.port), "--tls-auth-clients", "no"]
            ports += ["--tls-cert-file", self.certificate, "--tls-key-file", self.certificate]
        return [self.program, "--bind", "127.0.0.1", *ports, "--save", ""]


class RabbitMq(OwnServer):
    stop_signal = signal.SIGKILL

    def __init__(self, certificate=None):
        super().__init__()
        self.certificate = certificate
        self.program, self.mapper = program("rabbitmq-server", "usr/lib/rabbitmq/bin"), None
        self.url = f"amqp://guest:guest@127.0.0.1:{self.port}//"

    def prepare(self):
        self.env = {
            "HOME": str(self.folder),
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(free_port()),
            # One scheduler, which sleeps when it is idle. Erlang's own habit is to spin.
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": (
                "+S 1:1 +SDcpu 1:1 +sbwt none +sbwtdcpu none +sbwtdio none"
            ),
            "RABBITMQ_NODENAME": f"ibr{self.port}@localhost",
            "RABBITMQ_NODE_IP_ADDRESS": "127.0.0.1",
            "RABBITMQ_NODE_PORT": str(self.port),
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_MNESIA_BASE": str(self.folder / "data"),
            "RABBITMQ_LOG_BASE": str(self.folder / "logs"),
            "RABBITMQ_CONFIG_FILE": str(self.folder / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self.folder / "plugins"),
        }
        if self.certificate:
            del self.env["RABBITMQ_NODE_IP_ADDRESS"], self.env["RABBITMQ_NODE_PORT"]
            (self.folder / "rabbitmq.conf").write_text(
                f"listeners.tcp = none\nlisteners.ssl.default = 127.0.0.1:{self.port}\n"
                f"ssl_options.certfile = {self.certificate}\n"
                f"ssl_options.keyfile = {self.certificate}\n"
            )
        self.mapper = self.spawn([program("epmd")])

    def command(self):
        return [self.program]

    def __exit__(self, *_):
        self.mapper.kill()
        self.mapper.wait()
        super().__exit__()
