"""Serving the explorer on the loopback interface, only to whoever has its token, since a login node is shared."""

import asyncio
import getpass
import html
import secrets
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future

from bokeh.document import Document
from bokeh.server.auth_provider import NullAuth
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, ioloop, netutil, web, websocket

from sweep.kernels.errors import SweepError

Stop = Callable[[], object]  # asks the server to stop, from any thread


class _TokenAuth(NullAuth):
    """Bokeh authentication that requires a secret token in the page's URL.

    The websocket needs no token, since it needs the signed session that only such a page is given.
    """

    def __init__(self, token: str) -> None:
        self.token = token
        super().__init__()

    def _authenticate(self, handler: web.RequestHandler) -> str:
        """Return a user's name for a request that has the token, or for a websocket. Refuse any other with HTTP 403."""
        given = handler.get_query_argument("token", "")
        has_token = secrets.compare_digest(given.encode(), self.token.encode())
        if has_token or isinstance(handler, websocket.WebSocketHandler):
            return "the owner"
        raise web.HTTPError(403, reason="Open the whole address that was printed, with its token")

    @property
    def get_user(self) -> Callable[[web.RequestHandler], str]:
        return self._authenticate

    @property
    def login_url(self) -> str:
        return "/"


class Explorer:
    """A running explorer server, at `url`. It displays itself in a notebook, and serves until `stop` or exit."""

    def __init__(self, make_page: Callable[[Document], object], port: int) -> None:
        """Start serving on 127.0.0.1, in a background thread. `make_page` fills the document of each browser tab."""
        try:
            sockets = netutil.bind_sockets(port, "127.0.0.1")
        except OSError as error:
            raise SweepError(
                f"port={port} cannot be used: {error.strerror}. Leave it out to get a free one."
            ) from error
        self.port = sockets[0].getsockname()[1]
        token = secrets.token_urlsafe(24)
        started = Future[Stop]()
        self.url = f"http://127.0.0.1:{self.port}/?token={token}"
        self._thread = threading.Thread(
            target=asyncio.run, args=(self._serve(make_page, sockets, token, started),), daemon=True
        )
        self._thread.start()
        self._stop = started.result()

    async def _serve(
        self, make_page: Callable[[Document], object], sockets: list[socket.socket], token: str, started: Future[Stop]
    ) -> None:
        """Run the server until it is stopped. `started` receives the function that stops it, or a start-up error."""
        stopped = asyncio.Event()
        loop = asyncio.get_running_loop()
        try:
            application = BokehTornado(
                {"/": make_page},
                extra_websocket_origins=["*"],  # a tunnel may end at any port, and the session's signature is the guard
                secret_key=secrets.token_bytes(32),
                sign_sessions=True,
                auth_provider=_TokenAuth(token),
                log_function=lambda handler: None,  # a logged URL would reveal the token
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
        """Stop the server, and wait for its thread to end. A second call does nothing."""
        if self._thread.is_alive():
            self._stop()
            self._thread.join()

    def __repr__(self) -> str:
        tunnel = f"ssh -N -L {self.port}:127.0.0.1:{self.port} {getpass.getuser()}@{socket.gethostname()}"
        return f"Open {self.url}\nFrom another machine, first run there: {tunnel}"

    def _repr_html_(self) -> str:
        frame = f'<iframe src="{self.url}" style="width: 100%; height: 760px; border: 0"></iframe>'
        return f"{frame}<pre>{html.escape(repr(self))}</pre>"
