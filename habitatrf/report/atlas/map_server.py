"""Serves a results folder's maps at full resolution, to this computer alone.

No address names a file: the page asks for a layer by its number.
"""

from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np
from rasterio.errors import RasterioError

from habitatrf.errors import InputError
from habitatrf.report.atlas.catalogue import Catalogue, lies_within
from habitatrf.report.atlas.zoomable import describe, layers_of, read_layer
from habitatrf.report.page import template

_LOOPBACK = "127.0.0.1"
_MOST_CELLS = 1 << 22  # of one request


class MapServer(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, folder: Path, port: int = 0) -> None:
        catalogue = Catalogue.read(folder)
        stack = catalogue.folder / "stack.zarr"
        self.frame = catalogue.frame
        self.layers = layers_of(catalogue, stack if lies_within(stack, catalogue.folder) else None)
        content = describe(catalogue, self.layers, served=True)
        self.page = template("served.html").render(title=catalogue.title, content=content).encode()
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"Port {port} cannot be used ({error.strerror}). Choose another `port`."
            ) from None

    @property
    def address(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_port}/"

    def window(
        self, layer: int, row: int, column: int, height: int, width: int, step: int
    ) -> bytes:
        """So many values down and across, every `step` cells; NaN beyond the frame."""
        if min(layer, row, column, height, width, step - 1) < 0 or height * width > _MOST_CELLS:
            raise ValueError
        rows = range(row, min(row + height * step, self.frame.shape[0]), step)
        columns = range(column, min(column + width * step, self.frame.shape[1]), step)
        values = np.full((height, width), np.nan, "<f4")
        if rows and columns:
            part = read_layer(self.layers[layer], self.frame, rows, columns)
            values[: len(rows), : len(columns)] = part
        return values.tobytes()


class _Handler(BaseHTTPRequestHandler):
    server: MapServer

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        # A web page can point a name of its own at this computer, and then read what it serves.
        if self.headers.get("Host", "").partition(":")[0] not in (_LOOPBACK, "localhost"):
            return self.send_error(HTTPStatus.FORBIDDEN)
        if address.path == "/":
            return self._send(self.server.page, "text/html; charset=utf-8")
        if address.path != "/window":
            return self.send_error(HTTPStatus.NOT_FOUND)
        try:
            asked = {name: int(value) for name, value in parse_qsl(address.query)}
            values = self.server.window(**asked)
        except (InputError, RasterioError):
            return self.send_error(HTTPStatus.GONE, "The map was changed or is damaged")
        except (ValueError, TypeError, IndexError, OverflowError):
            return self.send_error(HTTPStatus.BAD_REQUEST)
        self._send(values, "application/octet-stream")

    def _send(self, content: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        with suppress(ConnectionError):  # the reader has moved on
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_: Any) -> None:
        pass
