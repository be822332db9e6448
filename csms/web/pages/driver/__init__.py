"""The driver's pages, for a phone. They run the operations of `csms.driver_portal`.

- `sign_in`: a personal link, signing in by email, and signing out.
- `home`: the cars that are charging, and what the driver needs.
- `charge`: a scanned charger, its price, and starting it.
- `nearby`: finding a peer's charger.
- `account`: history, statements and cards.
- `manifest`: what a phone needs to put the pages on its home screen.
"""
