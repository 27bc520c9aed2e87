"""habitatrf structures"""

import typer

app = typer.Typer()
