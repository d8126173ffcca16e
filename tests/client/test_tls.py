"""The client behind a proxy that has a private authority, and asks for a client certificate."""

import pytest
import trustme

from ibr_client import Client, IBRError
from tests.support.processes import ibr
from tests.support.servers import Nginx


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    own = authority.issue_cert("analyst@example.org")
    contents = {
        "ca": authority.cert_pem,
        "server": authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem,
        "both": own.private_key_and_cert_chain_pem,
        "cert": own.cert_chain_pems[0],
        "key": own.private_key_pem,
    }
    for name, content in contents.items():
        content.write_to_path(folder / name)
    return {name: folder / name for name in contents}


@pytest.fixture(scope="module")
def url(server, files):
    directives = f"""
        ssl_certificate {files["server"]}; ssl_certificate_key {files["server"]};
        ssl_client_certificate {files["ca"]}; ssl_verify_client on;
        location / {{ proxy_pass {server.url}; }}
    """
    with Nginx(directives, tls=True) as proxy:
        yield proxy.url


def health(url, files, **names):
    with Client(url, **{option: files.get(name, name) for option, name in names.items()}) as client:
        return client.request("GET", "/health")


@pytest.mark.parametrize(
    "own", [{"client_cert": "both"}, {"client_cert": "cert", "client_key": "key"}]
)
def test_a_private_authority_and_a_client_certificate(url, files, own):
    assert health(url, files, ca_file="ca", **own) == {"status": "ok"}


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ({"client_cert": "both"}, "IBR_CA_FILE"),
        ({"ca_file": "ca"}, "IBR_CLIENT_CERT"),
        ({"ca_file": "absent.pem"}, "absent.pem: No such file"),
        ({"ca_file": "key"}, "authorities' certificates"),
        ({"ca_file": "ca", "client_cert": "cert"}, "its unencrypted key"),
        ({"ca_file": "ca", "client_key": "key"}, "Set client_cert"),
    ],
)
def test_what_is_lacking_is_named(url, files, names, words):
    with pytest.raises(IBRError, match=words):
        health(url, files, **names)


def test_the_command_line_takes_them_from_the_environment(url, files):
    done = ibr("models", url=url, ca_file=files["ca"], client_cert=files["both"])
    assert (done.returncode, "ibr:" in done.stderr) == (0, False)
