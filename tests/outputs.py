"""Comparing what two runs wrote."""

import hashlib
import json

import habitatrf as hrf

# A GeoPackage and a workbook hold their date, and a page the settings.
_VARYING = (".gpkg", ".html", ".xlsx")


def digests(folder):
    """A checksum for every result, by name. The stack's are of its values, whatever its chunks."""
    found = {}
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and not name.startswith((".", "stack.zarr")) and "/." not in name:
            content = b"" if path.suffix in _VARYING else path.read_bytes()
            found[name] = hashlib.sha256(content).hexdigest()
    if (folder / "stack.zarr").exists():
        for name, layer in hrf.open_stack(folder / "stack.zarr").items():
            found[f"stack/{name}"] = hashlib.sha256(layer.values.tobytes()).hexdigest()
    if "summary.json" in found:
        summary = json.loads((folder / "summary.json").read_text())
        del summary["seconds"], summary["settings"]["frame"]["chunks"]
        found["summary.json"] = json.dumps(summary)
    return found
