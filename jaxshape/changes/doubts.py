"""Signs that no model fits a series, so that its change points may mean little."""

import numpy as np

from jaxshape.changes.analysis import Analysis
from jaxshape.changes.cleaning import LONGEST_BURST
from jaxshape.noise.recording import HABIT, SAMPLE

# Past this share, outliers are no longer exceptions.
MOST_OUTLIERS = 0.2
# Steps of a walk that are correlated this much follow a curve.
SMOOTH = 0.9
# A frequency is compared with those up to this far away, except the nearest, into which it leaks.
NEAR = 12
LEAK = 2
# Noise gives a frequency this many times their mean power with a chance of 1 in 10 million.
PEAK = 25
# A cycle hides or mimics changes once its amplitude is this many deviations of the noise.
AMPLITUDE = 1.5


def misfit(table: np.ndarray, found: Analysis, period: float | None) -> str | None:
    """Why the result is in doubt, and what to do about it."""
    fit = found.fit
    counts = np.count_nonzero(~np.isnan(table), axis=0)
    if counts.max() < 2 * HABIT:
        return None
    for z, signal, is_outlier, sigma in zip(
        table[:SAMPLE].T,
        found.signal[:SAMPLE].T,
        found.outliers[:SAMPLE].T,
        found.sigma,
        strict=True,
    ):
        errors = np.where(is_outlier, np.nan, z - signal)
        has_room = sigma > 0 and np.nansum((errors / sigma) ** 2) > AMPLITUDE**2 / 2 * np.sum(
            ~np.isnan(z)
        )
        if has_room and (length := _cycle(errors, sigma)):
            if period is None:  # Segments may have traced the season, and left only a harmonic.
                length = max(length, _cycle(np.where(is_outlier, np.nan, z), sigma))
            mend = "Check period" if period else "If it is a season, pass its length as period"
            return (
                f"z has a cycle of about {length:.3g} rows, which can hide changes or pass for "
                f"them. {mend}."
            )
    outliers = np.count_nonzero(found.outliers, axis=0)
    if np.any(outliers > np.maximum(MOST_OUTLIERS * counts, HABIT)):
        share = np.max(outliers / np.maximum(counts, 1))
        cause = f"{share:.0%} of its readings are outliers, or peaks of a season"
    elif fit.changes.size > max(counts.max() / LONGEST_BURST, HABIT):
        cause = "it changes at every few readings"
    elif (
        fit.model.wanders
        and np.all(fit.correlation[found.sigma > 0] > SMOOTH)
        and found.sigma.any()
    ):
        cause = "it follows a smooth curve"
    else:
        return None
    return (
        f"No model fits z well: {cause}. Its change points may mean little, so look at "
        "plot.signal(z, found). A logarithm or differences of z may suit, or pass n or penalty."
    )


def _cycle(z: np.ndarray, sigma: float) -> float:
    """The longest period that stands out from the spectrum around it, or 0."""
    rows = np.arange(z.size)
    is_seen = ~np.isnan(z)
    if np.count_nonzero(is_seen) < 4 * NEAR:
        return 0.0
    # Differences keep a walk or a trend from swamping the spectrum.
    steps = np.diff(z if is_seen.all() else np.interp(rows, rows[is_seen], z[is_seen])) / sigma
    power = np.abs(np.fft.rfft(steps)[1:]) ** 2
    window = np.ones(2 * NEAR + 1)
    window[NEAR - LEAK : NEAR + LEAK + 1] = 0
    around = np.convolve(power, window, "same") / np.convolve(np.ones(power.size), window, "same")
    cycles = np.flatnonzero(power > PEAK * around) + 1
    amplitudes = np.sqrt(power[cycles - 1]) / (steps.size * np.sin(np.pi * cycles / steps.size))
    is_clear = (amplitudes > AMPLITUDE) & (cycles > LEAK)
    if not is_clear.any():
        return 0.0
    # The peak lies between two frequencies, in proportion to their amplitudes.
    first = cycles[is_clear][0]
    pair = np.sqrt(np.append(power, 0)[first - 2 : first + 1])
    side = int(pair[2] > pair[0])
    return float(steps.size / (first - 1 + side + pair[side + 1] / (pair[side] + pair[side + 1])))
