"""HTTPS with a private authority, or with a certificate of the client's own."""

import os
import ssl
from dataclasses import dataclass
from typing import TypeAlias

import httpx

from ibr_client.errors import IBRError

_File: TypeAlias = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Tls:
    ca_file: _File
    client_cert: _File
    client_key: _File

    def context(self) -> ssl.SSLContext:
        if self.client_key and not self.client_cert:
            raise IBRError("invalid_tls", "client_key needs its certificate. Set client_cert too.")
        try:
            context = (
                ssl.create_default_context(cafile=self.ca_file)
                if self.ca_file
                else httpx.create_ssl_context()
            )
        except OSError as error:
            raise _unusable(self.ca_file, error, "the authorities' certificates") from None
        if self.client_cert:
            try:
                # Without a password, OpenSSL would wait for one at the terminal.
                context.load_cert_chain(self.client_cert, self.client_key or None, password="")
            except OSError as error:
                files = " and ".join(
                    str(file) for file in (self.client_cert, self.client_key) if file
                )
                raise _unusable(files, error, "a certificate and its unencrypted key") from None
        return context


def _unusable(file: _File, error: OSError, content: str) -> IBRError:
    reason = "it is not what was expected" if isinstance(error, ssl.SSLError) else error.strerror
    return IBRError("invalid_tls", f"Cannot use {file}: {reason}. Give {content}, as PEM.")


def tls_advice(error: BaseException) -> str | None:
    """The cause and the remedy, if TLS is why a request failed."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, ssl.SSLError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"Its certificate was refused ({cause.verify_message.rstrip('.')}). If a private "
            "authority issued it, name that in ca_file or IBR_CA_FILE."
        )
    if cause is not None:
        return (
            f"The exchange failed ({cause.reason}). Check that it speaks HTTPS. If it needs a "
            "client certificate, set client_cert or IBR_CLIENT_CERT."
        )
    return None
