"""A file that comes with an operation."""

from pydantic import Base64Bytes, Field, field_serializer, field_validator

from csms.common.errors import BadValue
from csms.common.text import MAX_FILE_BYTES
from csms.operations.declare import Input
from csms.operations.fields import Text
from csms.tabular.decoding import decode


class Upload(Input):
    """A file that is sent with a request."""

    name: Text = Field(description="The name of the file. It is used in error messages.")
    content: Base64Bytes = Field(description="The file's bytes, in base64.")

    @field_validator("content")
    @classmethod
    def _within_limit(cls, content: bytes) -> bytes:
        if len(content) > MAX_FILE_BYTES:
            raise BadValue("upload-too-large", mib=MAX_FILE_BYTES >> 20)
        return content

    @field_serializer("content")
    def _size_only(self, content: bytes) -> str:
        """Give only the size, which keeps passwords and names out of the audit log."""
        return f"{len(content)} bytes"

    def text(self) -> str:
        """Return the file as text, in whichever encoding it has."""
        return decode(self.name, self.content).text
