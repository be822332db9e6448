"""A partner on the `extrawest-ocpi` library, with its objects in memory. It runs in an environment of its own.

The library validates, answers and pushes. A test reads and fills the memory at /store.
The argument is a listening socket.
"""

import os
import socket
import sys

import uvicorn
from py_ocpi import get_application
from py_ocpi.core.authentication.authenticator import Authenticator
from py_ocpi.core.endpoints import ENDPOINTS
from py_ocpi.core.endpoints.v_2_2_1.utils import cpo_generator
from py_ocpi.core.enums import Action, ModuleID, RoleEnum
from py_ocpi.modules.versions.enums import VersionNumber

MODULES = ("credentials", "locations", "tariffs", "sessions", "cdrs", "tokens", "commands")
PAGE = 2  # so that a short list has a link to its next page

own = {module: {} for module in MODULES}
received = {module: {} for module in MODULES}
tokens = {"a": ["token-A"], "c": []}


class Tokens(Authenticator):
    @classmethod
    async def get_valid_token_a(cls):
        return tokens["a"]

    @classmethod
    async def get_valid_token_c(cls):
        return tokens["c"]


def credentials():
    party = {"country_code": "FR", "party_id": "PAR", "business_details": {"name": "Partner"}}
    roles = [party | {"role": role} for role in ("CPO", "EMSP")]
    return {"token": tokens["c"][0], "url": f"http://{os.environ['OCPI_HOST']}/ocpi/versions", "roles": roles}


class Crud:
    @classmethod
    async def get(cls, module, _role, key, **given):
        if module == "credentials":
            return credentials()
        if module == "commands":
            return {"result": "ACCEPTED"}
        return (received if "party_id" in given else own)[module].get(key.lower())

    @classmethod
    async def list(cls, module, _role, filters, **_):
        found, first = [*own[module].values()], filters["offset"]
        return found[first : first + PAGE], len(found), first + PAGE >= len(found)

    @classmethod
    async def create(cls, module, _role, data, *_, **__):
        if module == "credentials":
            received[module] = data
            tokens.update(a=[], c=[f"token-C-{os.urandom(8).hex()}"])
            return credentials()
        received[module][data.get("id") or data["uid"]] = data
        return data

    update = create

    @classmethod
    async def delete(cls, module, _role, key, **_):
        if module == "credentials":
            tokens["c"] = []
        received[module].pop(key, None)

    @classmethod
    async def do(cls, _module, _role, action, *body, **given):
        if action == Action.get_client_token:
            return received["credentials"]["credentials"]["token"]
        if action == Action.send_command:
            received["commands"][given["command"].value] = body[0]
            return {"result": "ACCEPTED", "timeout": 30}
        token = own["tokens"][given["data"]["token_uid"]]
        return {"allowed": "ALLOWED" if token["valid"] else "BLOCKED", "token": token, "authorization_reference": "r1"}


# The library takes commands, but leaves them out of its version details.
commands = cpo_generator.generate_endpoint(ModuleID.commands, "RECEIVER")
ENDPOINTS[VersionNumber.v_2_2_1][RoleEnum.cpo][ModuleID.commands] = commands
roles, modules = [RoleEnum.cpo, RoleEnum.emsp], [*map(ModuleID, MODULES)]
app = get_application([VersionNumber.v_2_2_1], roles, Crud, modules, Tokens, http_push=True)


@app.get("/store")
async def read_store():
    return received | {"accepts": tokens["c"]}


@app.put("/store/{module}")
async def fill_store(module: str, objects: list[dict]):
    own[module] |= {(each.get("id") or each["uid"]).lower(): each for each in objects}


@app.put("/accepts")
async def accept_only(accepted: list[str]):
    tokens["c"] = accepted


uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([socket.socket(fileno=int(sys.argv[1]))])
