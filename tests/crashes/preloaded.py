"""Imported once by the process that writers are forked from, so that none of them pays for starting up."""

from tests.harness.servers import Server

Server("http://127.0.0.1").client().close()  # loads S3's description, and makes no request
