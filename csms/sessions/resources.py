"""What the recorders of all chargers share."""

import functools

from csms.authorization.authorizer import Authorizer
from csms.common.tasks import Tasks
from csms.db.batch import BatchWriter
from csms.db.query_batcher import QueryBatcher
from csms.services import Services
from csms.sessions import lookup
from csms.sessions.energy.readings import STORE_READINGS


class RecorderResources:
    def __init__(self, services: Services, authorizer: Authorizer, tasks: Tasks) -> None:
        self.services, self.authorizer = services, authorizer
        self.readings = BatchWriter(services.pool, STORE_READINGS)
        self.sessions = QueryBatcher(tasks, functools.partial(lookup.by_transaction_ids, services.pool))
