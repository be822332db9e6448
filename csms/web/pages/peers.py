"""To be written."""

from csms.web.pages.framework.request import PageRoute

ROUTES: list[PageRoute] = []
