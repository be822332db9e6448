"""What the recorders of all chargers share."""

import functools

from csms.access.authorizer import Authorizer
from csms.operations.context import Services
from csms.sessions import lookup
from csms.sessions.readings import STORE_READINGS
from csms.store.batch import BatchWriter
from csms.store.gathering import Gathering
from csms.tasks import Tasks


class Desk:
    def __init__(self, services: Services, authorizer: Authorizer, tasks: Tasks) -> None:
        self.services, self.authorizer = services, authorizer
        self.readings = BatchWriter(services.pool, STORE_READINGS)
        self.sessions = Gathering(tasks, functools.partial(lookup.named, services.pool))
