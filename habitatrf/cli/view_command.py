"""habitatrf view"""

import webbrowser
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Annotated

import typer

from habitatrf.cli.session import say, session


def view(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="The folder of a run.")],
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, metavar="N", help="By default, a free one.")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the map in your browser.")] = True,
) -> None:
    with session():
        from habitatrf.report.atlas.map_server import MapServer

        with MapServer(results, port or 0) as server, suppress(KeyboardInterrupt):
            say(f"The maps are at {server.address} for this computer alone. Ctrl-C stops.")
            if browser:  # one that runs in the terminal would not return
                Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
            server.serve_forever()
