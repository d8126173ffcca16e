"""Settings, from IBR_* environment variables. docs/deployment.md lists each of them."""

import ipaddress
from functools import lru_cache
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from app.callers import Role

MIB = 2**20


@lru_cache(maxsize=256)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def is_protected(url: str) -> bool:
    """Whether nobody on the network can change what comes from there."""
    parts = urlsplit(url)
    host = parts.hostname or ""
    return bool(host) and (
        parts.scheme == "https" or (parts.scheme == "http" and is_loopback(host))
    )


class Config(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="IBR_", env_ignore_empty=True, frozen=True)

    database_url: str = Field("sqlite:///ibr.db", repr=False)
    database_timeout_seconds: PositiveFloat = 5
    broker_url: str | None = Field(None, repr=False)
    broker_queue: str = "ibr-jobs"
    broker_ca_file: str | None = None
    broker_verify_tls: bool = True
    broker_monitoring: bool = True

    root_path: str = Field("", pattern=r"^(/[A-Za-z0-9._~-]+)*$")
    allow_no_keys: bool = False
    allowed_hosts: Annotated[list[str], NoDecode] = []
    cors_origins: Annotated[list[str], NoDecode] = []

    oidc_issuer: str | None = None
    oidc_audience: str | None = Field(None, validate_default=True)
    oidc_workspace_claim: str = "workspace"
    oidc_workspaces: Annotated[dict[str, str], NoDecode] = {}
    oidc_role_claim: str = "role"
    oidc_roles: Annotated[dict[str, Role], NoDecode] = {}
    oidc_ca_file: str | None = None

    max_upload_bytes: PositiveInt = 1024 * MIB
    max_decompressed_bytes: PositiveInt = 4096 * MIB
    max_rows: PositiveInt = 20_000_000
    max_columns: PositiveInt = 2000
    max_json_bytes: PositiveInt = 64 * MIB
    max_json_values: PositiveInt = 16_000_000
    max_json_depth: int = Field(32, ge=6, le=150)
    max_predict_rows: PositiveInt = 200_000
    reader_memory_bytes: PositiveInt = 8192 * MIB
    model_cache_bytes: PositiveInt = 1024 * MIB
    max_stored_bytes: PositiveInt | None = None

    max_connections: PositiveInt = 1000
    max_buffered_bytes: PositiveInt = 512 * MIB
    idle_seconds: PositiveFloat = 30
    drain_seconds: NonNegativeFloat = 0
    grace_seconds: NonNegativeFloat = 10

    worker_slots: PositiveInt = 1
    worker_lanes: Annotated[list[Literal["quick", "long"]], NoDecode] = Field(
        ["quick", "long"], min_length=1
    )
    worker_host: str = "127.0.0.1"
    worker_port: int | None = Field(None, ge=1, le=65535)
    job_retention_seconds: PositiveFloat | None = None
    max_queued_jobs: PositiveInt = 1000
    job_seconds: PositiveFloat = 3600
    job_memory_bytes: PositiveInt = 4096 * MIB
    lease_seconds: float = Field(15, ge=2)

    drift_counting: bool = True
    drift_retention_hours: int = Field(168, ge=1, le=100_000)
    drift_metric_models: int = Field(50, ge=0, le=10_000)

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    @field_validator("allowed_hosts", "cors_origins", "worker_lanes", mode="before")
    @classmethod
    def _split_at_commas(cls, value: object) -> object:
        return value.lower().replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("oidc_workspaces", "oidc_roles", mode="before")
    @classmethod
    def _split_into_pairs(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        pairs = [each.rpartition("=") for each in value.split(",") if each.strip()]
        if not all(claimed.strip() and meant.strip() for claimed, _, meant in pairs):
            raise ValueError("write it as VALUE=NAME, with commas between the pairs")
        return {claimed.strip(): meant.strip() for claimed, _, meant in pairs}

    @field_validator("oidc_issuer")
    @classmethod
    def _over_tls(cls, issuer: str | None) -> str | None:
        if issuer is not None and not is_protected(issuer):
            raise ValueError("give a URL that starts with https://, or with http:// on loopback")
        return issuer

    @field_validator("oidc_audience")
    @classmethod
    def _with_an_issuer(cls, audience: str | None, info: ValidationInfo) -> str | None:
        """Without an audience, a token for any other service of that provider would do here."""
        if "oidc_issuer" in info.data and (info.data["oidc_issuer"] is None) != (audience is None):
            raise ValueError("set both this and IBR_OIDC_ISSUER, or neither")
        return audience

    @field_validator("root_path", mode="before")
    @classmethod
    def _one_leading_slash(cls, value: object) -> object:
        return f"/{value.strip('/')}".rstrip("/") if isinstance(value, str) else value

    @field_validator("log_level", "log_format", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value
