"""JSON Schemas of the messages as they cross the wire. `python -m ispcp FOLDER` writes them."""

import json
from pathlib import Path
from typing import Any

from pydantic import create_model

from ispcp import messages as m
from ispcp.token import ServiceToken

_REPLIES: dict[type[m.Request], type[m.Message]] = {
    m.AuthorizeRequest: m.AuthorizeReply,
    m.BillRequest: m.BillReply,
    m.PaymentRequest: m.Verdict,
    m.PaymentNotice: m.Verdict,
    m.LinkRequest: m.LinkReply,
}


def json_schemas() -> dict[str, dict[str, Any]]:
    """By names such as `bill-req` and `bill-req.reply`."""
    reqid: Any = (m.Request.model_fields["reqid"].annotation, ...)
    models: dict[str, Any] = {"service-token": ServiceToken}
    for request, reply in _REPLIES.items():
        models[request.name] = create_model(request.__name__, __base__=request, reqid=reqid, sp=(m.Sender, ...))
        models[f"{request.name}.reply"] = create_model(reply.__name__, __base__=reply, reqid=reqid)
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {name: draft | model.model_json_schema() for name, model in models.items()}


def write(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, schema in json_schemas().items():
        (folder / f"{name}.json").write_text(json.dumps(schema, indent=1) + "\n")
