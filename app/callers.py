"""On whose behalf work is done."""

from typing import Literal, NamedTuple, TypeAlias

DEFAULT_WORKSPACE = "default"

Role: TypeAlias = Literal["write", "predict", "monitor"]
ActorType: TypeAlias = Literal["key", "token", "anonymous", "operator", "service", "unknown"]


class Caller(NamedTuple):
    """Who acts, and in which workspace. A tuple, because every request hashes one."""

    workspace: str
    actor: str  # a key's name, or a token's subject
    actor_type: ActorType
    role: Role | None = None  # only a request has one

    @property
    def is_identified(self) -> bool:
        """Whether a key or a token says who this is."""
        return self.actor_type in ("key", "token")

    @property
    def may_see_rows(self) -> bool:
        """Whether an answer may quote a value from the rows that a model was fitted on."""
        return self.role != "predict"


# Whoever calls a service that has neither keys nor an issuer of tokens.
ANONYMOUS = Caller(DEFAULT_WORKSPACE, "anonymous", "anonymous", "write")
# For probes and static pages, which ask for no key. No workspace can have this name.
NOBODY = Caller("", "anonymous", "anonymous")
