"""habitatrf index and select-trips"""

import typer

app = typer.Typer()
