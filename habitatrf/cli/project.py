"""habitatrf project"""

import typer

app = typer.Typer()
