import pkgutil

import csms
from csms.admin_modules import OPERATIONS
from csms.operations.declare import declared_in
from csms.operations.principal import Role


def test_no_admin_operation_is_left_out():
    modules = [each.name for each in pkgutil.walk_packages(csms.__path__, "csms.") if each.name != "csms.__main__"]
    declared = {operation.command for operation in declared_in(modules) if operation.role is not Role.DRIVER}
    assert declared - {operation.command for operation in OPERATIONS} == {"metrics"}  # it has a route of its own
