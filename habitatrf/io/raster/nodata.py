"""Which of a raster's values mean "no data", whether or not its file says so."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from habitatrf.errors import warn

_EXTREME = 1e19  # 1e20, 9.97e36 and the largest float are all in use, and no measurement is near
_USUAL_CODES = (-999, -999.9, -9999, -30000, -32767, -32768, -99999, -999999, -(2**31))
_USUAL_HIGH_CODES = (9999, 32767, 65535, 99999)
_WINDOW, _WINDOWS_A_SIDE = 256, 5


@dataclass(frozen=True)
class NoData:
    codes: tuple[float, ...] = ()
    tolerance: float = 0.0  # half a step of packed values

    @classmethod
    def of(cls, data: xr.DataArray, given: float | None, source: str) -> "NoData":
        """The declared codes; and `given`, or else the usual ones that lie far from the data."""
        scale, offset = data.encoding.get("scale_factor", 1), data.encoding.get("add_offset", 0)
        packed = (scale, offset) != (1, 0)
        whole = np.dtype(data.encoding.get("dtype", data.dtype)).kind in "iu"
        tolerance = abs(float(scale)) / 2 * (packed and whole)
        declared = [data.attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
        codes = [float(code) for value in declared if value is not None for code in np.ravel(value)]
        if given is not None:
            codes += [given, given * scale + offset]
        elif data.chunks is None:  # the user's own lazy array is not computed to be looked at
            stored = (cls(tuple(codes)).mask(_probe(data)) - offset) / scale
            suspects = _stray_codes(np.round(stored) if tolerance else stored, packed, source)
            codes += [code * scale + offset for code in suspects]
        return cls(tuple(code for code in dict.fromkeys(codes) if abs(code) < _EXTREME), tolerance)

    def mask(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        missing = ~(abs(values) < _EXTREME)
        lowest, highest = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
        for code in self.codes:
            tolerance = self.tolerance or abs(code) * 1e-7
            if lowest - tolerance <= code <= highest + tolerance:
                missing |= abs(values - values.dtype.type(code)) <= tolerance
        return np.where(missing, np.nan, values)


def _probe(data: xr.DataArray) -> np.ndarray:
    """The first layer, or windows spread over it if it is large."""
    layer, spans = data.variable[(0,) * (data.ndim - 2)], []
    for size in layer.shape:
        starts = np.linspace(0, size - _WINDOW, _WINDOWS_A_SIDE).astype(int)
        small = size <= _WINDOW * _WINDOWS_A_SIDE
        spans.append([slice(None)] if small else [slice(at, at + _WINDOW) for at in starts])
    return np.concatenate([layer[window].values.ravel() for window in product(*spans)])


def _stray_codes(values: np.ndarray, packed: bool, source: str) -> list[float]:
    """A code that was seen must lie a tenth beyond all other values; one not seen, far beyond."""
    usual = np.array([*_USUAL_CODES, *_USUAL_HIGH_CODES], np.float32)
    values = values[~np.isnan(values)].astype(np.float32)
    is_usual = np.isin(values, usual)
    others, seen = values[~is_usual], set(values[is_usual].tolist())
    lowest, highest = others.min(initial=0), others.max(initial=0)
    stray = []
    for code in usual.tolist():
        margin = 1.1 if code in seen else 4
        varied = len(others) and np.ptp(others) > 0  # a mask may well be 0 and 65535
        if code < margin * lowest or (varied and code > margin * highest):
            if code in seen:
                warn(
                    f"{source}: {code:g} lies far from its other values, and is taken as no data. "
                    f"To confirm it set nodata = {code:g}; if it is real, nodata = nan."
                )
            if code in seen or (len(others) and code < -9000 and not packed):
                stray.append(code)
    return stray
