"""An OIDC provider on 127.0.0.1, which can rotate its keys and go down."""

import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from tests.support.processes import free_port

AUDIENCE = "ibr"


def private_key(algorithm):
    if algorithm == "ES256":
        return ec.generate_private_key(ec.SECP256R1())
    if algorithm == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


class Provider:
    """`calls` has the paths that were asked for. With a trustme certificate, it speaks TLS."""

    def __init__(self, certificate=None):
        self.port = free_port()
        self.issuer = f"{'https' if certificate else 'http'}://127.0.0.1:{self.port}/realm"
        self.description = {"issuer": self.issuer, "jwks_uri": f"{self.issuer}/keys"}
        self.settings = {"oidc_issuer": self.issuer, "oidc_audience": AUDIENCE}
        self.calls = []
        self.published = {}
        self._certificate = certificate
        self._signers = {}
        self.add_key("first")

    def add_key(self, key_id, algorithm="RS256", *, publish=True, **fields):
        key = private_key(algorithm)
        self._signers[key_id] = (key, algorithm)
        if publish:
            public = jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True)
            self.published[key_id] = public | {"kid": key_id} | fields

    def token(self, signed_by="first", *, header=None, algorithm=None, **claims):
        """A good one, but for what is given. A claim or a header that is None is left out."""
        key, own_algorithm = self._signers[signed_by]
        usual = {"iss": self.issuer, "aud": AUDIENCE, "exp": int(time.time()) + 3600}
        usual |= {"sub": "subject-1", "workspace": "red", "role": "write"}
        return jwt.api_jws.encode(
            json.dumps(_without_none(usual | claims)).encode(),
            key,
            algorithm or own_algorithm,
            headers=_without_none({"kid": signed_by} | (header or {})),
        )

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
        self._server.provider = self
        if self._certificate:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            self._certificate.configure_cert(context)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


def _without_none(fields):
    return {name: value for name, value in fields.items() if value is not None}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        provider = self.server.provider
        provider.calls.append(self.path)
        documents = {
            "/realm/.well-known/openid-configuration": provider.description,
            "/realm/keys": {"keys": list(provider.published.values())},
        }
        body = json.dumps(documents.get(self.path)).encode()
        self.send_response(200 if self.path in documents else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
