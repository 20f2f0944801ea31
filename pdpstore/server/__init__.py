"""The audit endpoint: the prover as an HTTP service. `pdpstore.server.app.create_app` gives it as an ASGI app."""
