"""OCPI over HTTP, the same for every module: `server` answers peers, and `client` calls them."""
