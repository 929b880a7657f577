"""Serves a session's page on loopback, from a thread of its own.

The page asks for each picture when it is ready for one, so a slow browser only sees fewer.
"""

import asyncio
import json
import secrets
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, RequestHandler

from cosim.errors import InputError, Problem
from cosim.live import forms, view
from cosim.live.session import Session
from cosim.report.page import script_sources
from cosim.settings import Model
from cosim.streams import plain

_HOST = "127.0.0.1"
_STATIC = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_MOST_BYTES = 16_384  # of a request's body
_FAREWELL = 10.0  # s that the open pages get to fetch the result
_GONE = 3.0  # s; a page that has not asked for so long is closed, or hears from another tab
_MOST_TABS = 100
# The report outlives the server as a blob, which is under the policy of the page that made it.
_POLICY = (
    "default-src 'self'; script-src 'self' {}; style-src 'self' 'unsafe-inline'; "
    "img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class _Control(Model):
    do: Literal["pause", "play", "step", "finish"]


class _Speed(Model):
    do: Literal["speed"]
    speed: float | None = Field(ge=1)


class _Start(Model):
    do: Literal["start"]
    part: str
    action: str
    values: dict[str, str] = Field({})


class _Stop(Model):
    do: Literal["stop"]
    item: str


_Order = _Control | _Speed | _Start | _Stop
_ORDER: TypeAdapter[_Order] = TypeAdapter(Annotated[_Order, Field(discriminator="do")])


class Server:
    """Use it in a `with` block. The token is the first part of every path.

    A cookie would not do, as a browser sends it to every port of the host.
    """

    def __init__(self, session: Session) -> None:
        self.session, self.token = session, secrets.token_urlsafe(24)
        self.files = {file.name: file for file in _STATIC.iterdir() if file.suffix in _TYPES}
        self._sockets = bind_sockets(0, _HOST)
        port = self._sockets[0].getsockname()[1]
        self.hosts = (f"{_HOST}:{port}", f"localhost:{port}")
        self.url = f"http://{self.hosts[0]}/{self.token}/"
        # When each tab that has yet to get the ending last asked.
        self.tabs: dict[str, float] = {}
        self.report: Path | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="live", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        ended = time.monotonic()
        while self.session.ending and time.monotonic() - ended < _FAREWELL:
            if all(ended - asked > _GONE for asked in self.tabs.copy().values()):
                break
            time.sleep(0.05)
        self._closing.set()
        self._thread.join(_FAREWELL)

    def _run(self) -> None:
        asyncio.run(self._serve())

    async def _serve(self) -> None:
        # The usual log would print the token.
        routes: Any = [(r".*", _Handler, {"server": self})]
        application = Application(routes, log_function=lambda handler: None)
        server = HTTPServer(application, max_body_size=_MOST_BYTES)
        server.add_sockets(self._sockets)
        while not self._closing.is_set():
            await asyncio.sleep(0.1)
        server.stop()
        await server.close_all_connections()


class _Handler(RequestHandler):
    def initialize(self, server: Server) -> None:
        self._server, self._session = server, server.session

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _POLICY.format(script_sources()))
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def prepare(self) -> None:
        headers, server = self.request.headers, self._server
        token, slash, self._name = self.request.path[1:].partition("/")
        host = headers.get("Host")
        if host not in server.hosts:
            self._refuse(403, "this host name is not served.")
        elif headers.get("Origin", f"http://{host}") != f"http://{host}":
            self._refuse(403, "requests from other pages are not served.")
        elif not secrets.compare_digest(token.encode(), server.token.encode()):
            self._refuse(403, "open the whole address that `cosim run --live` printed.")
        elif not slash:
            self.redirect(f"/{server.token}/")

    def get(self) -> None:
        session, part = self._session, self.get_argument("part", "", strip=False)
        tabs, tab = self._server.tabs, self.get_argument("tab", "")
        if file := self._server.files.get(self._name or "index.html"):
            self.set_header("Content-Type", f"{_TYPES[file.suffix]}; charset=utf-8")
            self.finish(file.read_bytes())
        elif self._name == "outline":
            items = session.items(session.frame.plan, 0.0).values()
            self._send(view.outline(session.frame, [item.part for item in items if item.part]))
        elif self._name == "forms":
            self._send([forms.form(a) for a in session.actions(session.frame, part).values()])
        elif self._name == "state":
            if len(tabs) >= _MOST_TABS:
                del tabs[min(tabs, key=tabs.__getitem__)]
            tabs[tab] = time.monotonic()
            self._send(state := self._state(part))
            if state["ending"] and not tab:  # a script, which takes no leave
                del tabs[tab]
        elif self._name == "report" and self._server.report:
            self.set_header("Content-Type", "application/octet-stream")
            self.finish(self._server.report.read_bytes())
        elif self._name == "goodbye":
            tabs.pop(tab, None)
            self._send({})
        else:
            self._refuse(404, "there is no such page.")

    async def post(self) -> None:
        if self._name != "orders":
            return self._refuse(404, "there is no such page.")
        if self.request.headers.get("Content-Type", "").partition(";")[0] != "application/json":
            return self._refuse(415, "an order is sent as JSON.")
        try:
            order = _ORDER.validate_json(self.request.body)
        except ValidationError:
            return self._refuse(400, "this is not an order that the page gives.")
        try:
            await asyncio.wrap_future(self._session.ask(self._work(order)))
        except InputError as error:
            self.set_status(422)
            return self._send({"problems": [_worded(p, order) for p in error.problems]})
        return self._send({"problems": []})

    def _work(self, order: _Order) -> Callable[[], None]:
        session = self._session
        if isinstance(order, _Start):
            return partial(session.start, order.part, order.action, order.values)
        if isinstance(order, _Stop):
            return partial(session.stop, order.item)
        if isinstance(order, _Speed):
            return partial(session.set_speed, order.speed)
        if order.do in ("pause", "play"):
            return partial(session.pause, order.do == "pause")
        return session.step if order.do == "step" else session.finish

    def _state(self, part: str) -> dict[str, Any]:
        """The picture is left out if the page has seen it."""
        session = self._session
        # In this order, the frame is no older than its number or than the ending.
        ending, serial, frame = session.ending, session.serial, session.frame
        state: dict[str, Any] = {
            "serial": serial,
            "time": frame.time,
            "paused": session.paused,
            "speed": session.speed,
            "achieved": session.achieved,
            "catching_up": session.catching_up,
            "finishing": session.finishing,
            "ending": ending,
        }
        if self.get_argument("seen", "") != str(serial):
            state["picture"] = view.picture(frame, part, self.get_arguments("signal"))
            state["items"] = [
                {"key": key, "text": item.text, "start": item.start, "stops": bool(item.stop)}
                for key, item in session.items(frame.plan, frame.time).items()
            ]
        return state

    def _send(self, data: Any) -> None:
        self.set_header("Content-Type", "application/json")
        self.finish(json.dumps(plain(data), separators=(",", ":")))

    def _refuse(self, status: int, text: str) -> None:
        self.set_status(status)
        self._send({"problems": [{"text": text, "path": []}]})


def _worded(problem: Problem, order: _Order) -> dict[str, Any]:
    """Put a problem with what was typed at its field, without the scenario's path."""
    typed = order.values if isinstance(order, _Start) else {}
    field = next((key for key in reversed(problem.path) if key in typed), None)
    is_new = isinstance(order, _Start) and bool({"attacks", "events"}.intersection(problem.path))
    text = problem.message if field or is_new else str(problem)
    return {"text": text, "path": problem.path, "field": field}
