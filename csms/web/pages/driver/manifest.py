"""The web app manifest, with which a phone puts the driver's pages on its home screen.

There is no service worker: installing needs none, and these pages are of no use without the server.
"""

from aiohttp import web

from csms.languages.choice import language_for
from csms.languages.codes import language_names
from csms.languages.displays import language_tag
from csms.web.pages.framework import assets
from csms.web.pages.framework.request import Audience, PageRequest, PageRoute

_PAGE_COLOUR = "#f3f5f4"
_ICONS = [("app-192.png", 192, "any"), ("app-512.png", 512, "any"), ("app-maskable.png", 512, "maskable")]


async def _manifest(ctx: PageRequest) -> web.Response:
    """Send the manifest. A browser asks for it without cookies, so its address names the page's language."""
    code = ctx.request.query.get("language", "")
    language = await language_for(code) if code in language_names() else ctx.language
    manifest = {
        "id": "/me/",
        "start_url": "/me/",
        "scope": "/me/",
        "display": "standalone",
        "name": ctx.provider_name,
        "description": language.gettext("Charge your car, and see what it costs."),
        "lang": language_tag(language.code),
        "theme_color": _PAGE_COLOUR,
        "background_color": _PAGE_COLOUR,
        "icons": [
            {"src": assets.address(name), "sizes": f"{size}x{size}", "type": "image/png", "purpose": purpose}
            for name, size, purpose in _ICONS
        ],
    }
    return web.json_response(manifest, content_type="application/manifest+json")


ROUTES = [PageRoute("GET", "/me/manifest.json", _manifest, Audience.ANYBODY)]
