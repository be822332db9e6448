"""A file that comes with an operation."""

from pydantic import Base64Bytes, Field, field_serializer, field_validator

from csms.common.text import MAX_FILE_BYTES
from csms.operations.declare import Input
from csms.operations.fields import Text
from csms.tabular.decoding import decode


class Upload(Input):
    name: Text = Field(description="The file's name, for messages.")
    content: Base64Bytes = Field(description="The file's bytes, in base64.")

    @field_validator("content")
    @classmethod
    def _within_limit(cls, content: bytes) -> bytes:
        if len(content) > MAX_FILE_BYTES:
            raise ValueError(f"is over {MAX_FILE_BYTES >> 20} MiB")
        return content

    @field_serializer("content")
    def _size_only(self, content: bytes) -> str:
        """Keeps passwords and names out of the audit log."""
        return f"{len(content)} bytes"

    def text(self) -> str:
        return decode(self.name, self.content).text
