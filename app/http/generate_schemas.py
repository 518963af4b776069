"""The bodies of `generate`, as /docs shows them."""

from typing import Any

from pydantic import BaseModel, Field

from ..limits import MAX_ID_LENGTH


class GenerateRequest(BaseModel, extra="allow"):
    """A key that names an input holds one value or a flat list. Any other key is a parameter."""

    id: str = Field("", max_length=MAX_ID_LENGTH)
    parameters: dict[str, Any] = Field(default_factory=dict, description="More keys, read in the same way.")


class GenerateReply(BaseModel, extra="allow"):
    """One response, with a key for each reply parameter and for each output."""

    id: str = ""
    model_name: str
    model_version: str
