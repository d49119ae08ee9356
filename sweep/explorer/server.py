"""Serving the explorer on loopback, to whoever has its token: a login node is shared."""

import asyncio
import getpass
import html
import secrets
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from bokeh.server.auth_provider import NullAuth
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, ioloop, netutil, web, websocket

from sweep.kernels.errors import SweepError


class _Token(NullAuth):
    """A page needs the token. Its websocket needs the signed session that only that page is given."""

    def __init__(self, token: str) -> None:
        self.token = token
        super().__init__()

    def _user(self, handler: Any) -> str:
        given = handler.get_query_argument("token", "")
        has_token = secrets.compare_digest(given.encode(), self.token.encode())
        if has_token or isinstance(handler, websocket.WebSocketHandler):
            return "the owner"
        raise web.HTTPError(403, reason="Open the whole address that was printed, with its token")

    @property
    def get_user(self) -> Any:
        return self._user

    @property
    def login_url(self) -> str:
        return "/"


class Explorer:
    """A running explorer. It shows itself in a notebook, and serves until `stop` or the end of Python."""

    def __init__(self, make_page: Callable[[Any], Any], port: int) -> None:
        try:
            sockets = netutil.bind_sockets(port, "127.0.0.1")
        except OSError as error:
            raise SweepError(
                f"port={port} cannot be used: {error.strerror}. Leave it out to get a free one."
            ) from error
        self.port = sockets[0].getsockname()[1]
        token = secrets.token_urlsafe(24)
        started = Future[Any]()
        self.url = f"http://127.0.0.1:{self.port}/?token={token}"
        self._thread = threading.Thread(
            target=asyncio.run, args=(self._serve(make_page, sockets, token, started),), daemon=True
        )
        self._thread.start()
        self._stop = started.result()

    async def _serve(
        self, make_page: Callable[[Any], Any], sockets: list[Any], token: str, started: Future[Any]
    ) -> None:
        stopped = asyncio.Event()
        loop = asyncio.get_running_loop()
        try:
            application = BokehTornado(
                {"/": make_page},
                extra_websocket_origins=["*"],  # a tunnel may end at any port, and the session's signature is the guard
                secret_key=secrets.token_bytes(32),
                sign_sessions=True,
                auth_provider=_Token(token),
                log_function=lambda handler: None,  # an address holds the token
            )
            listener = httpserver.HTTPServer(application)
            listener.add_sockets(sockets)
            server = BaseServer(ioloop.IOLoop.current(), application, listener)
            server.start()
        except Exception as error:
            return started.set_exception(error)
        started.set_result(lambda: loop.call_soon_threadsafe(stopped.set))
        await stopped.wait()
        listener.stop()
        return await listener.close_all_connections()

    def stop(self) -> None:
        if self._thread.is_alive():
            self._stop()
            self._thread.join()

    def __repr__(self) -> str:
        tunnel = f"ssh -N -L {self.port}:127.0.0.1:{self.port} {getpass.getuser()}@{socket.gethostname()}"
        return f"Open {self.url}\nFrom another machine, first run there: {tunnel}"

    def _repr_html_(self) -> str:
        frame = f'<iframe src="{self.url}" style="width: 100%; height: 760px; border: 0"></iframe>'
        return f"{frame}<pre>{html.escape(repr(self))}</pre>"
