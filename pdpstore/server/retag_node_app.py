"""A re-tagging node as an ASGI application, and the watch that makes it take a delegated move in hand."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from pdpstore.errors import Denied, Error, Unavailable
from pdpstore.home.home import Home
from pdpstore.operations.open_vault import open_root
from pdpstore.server.http_io import Busy, StoreFailure, Worked, read_body, refusal
from pdpstore.teams.retag import Work
from pdpstore.teams.retag_coordinator import Coordinator
from pdpstore.teams.retag_messages import MAX_MESSAGE_BYTES, PATH
from pdpstore.teams.retag_node import Node, parse_call
from pdpstore.vault.connection import Connection

MAX_CONCURRENT = 8


def create_app(nodes: Sequence[Node]) -> Starlette:
    """One `Node` for each vault served."""
    by_vault = {node.handle.vault: node for node in nodes}
    slots = threading.BoundedSemaphore(MAX_CONCURRENT)

    def answer(body: bytes) -> bytes:
        call = parse_call(body)
        if call.vault not in by_vault:
            raise Denied("this node does not serve that vault")
        node = by_vault[call.vault]
        try:
            view = node.handle.log.view()
        except Error as error:  # the caller is not yet known to be a reader of the records
            raise StoreFailure(Unavailable.status, str(error)) from None
        return node.answer(view, call)

    async def ask(request: Request) -> Response:
        try:
            body = await read_body(request, MAX_MESSAGE_BYTES)
        except Error as error:
            return refusal(error)
        if not slots.acquire(blocking=False):
            return refusal(Busy(f"a node works on at most {MAX_CONCURRENT} requests at once"))
        return Worked(lambda: answer(body), lambda _: slots.release())

    health = Route("/health", lambda request: JSONResponse({"status": "ok"}))
    return Starlette(routes=[Route(PATH, ask, methods=["POST"]), health])


@contextmanager
def watching(
    nodes: Sequence[Node], every: float, tell: Callable[[str], None], ca_file: str | None = None
) -> Iterator[None]:
    """While the block runs, look for delegated moves, and coordinate one that nobody else seems to."""
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(every):
            for node in nodes:
                try:
                    _take_in_hand(node, every, tell, ca_file)
                except Error as error:
                    tell(f"{node.handle.place}: {error}")

    threading.Thread(target=watch, name="pdpstore-node", daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _take_in_hand(node: Node, every: float, tell: Callable[[str], None], ca_file: str | None) -> None:
    view = node.handle.log.view()
    for duty in node.duties(view):
        delegation = view.roster.tag_keys[duty.tag_key].delegation
        if delegation and duty.is_own_turn(every):  # two coordinators at once would only repeat each other
            work = Work()
            Coordinator(node.handle, view, duty.tag_key, delegation, work, ca_file).run()
            for url, why in work.nodes_passed_over.items():
                tell(f"{node.handle.place}: passed over {url}, which {why}")
            for key, why in work.damaged.items():
                tell(f"{node.handle.place}: {key!r} keeps its old tags: {why}")
            tell(f"{node.handle.place}: moved tag key {duty.tag_key}; head {node.handle.log.view().state.pin}")


def open_nodes(places: Sequence[str], endpoint_url: str | None, profile: str | None) -> list[Node]:
    """A node for each vault, with this home's identity."""
    home = Home()
    identity = home.identity()
    connection = Connection(None, endpoint_url, profile)
    return [Node(open_root(place, home, connection), identity) for place in dict.fromkeys(places)]
