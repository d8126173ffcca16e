"""The recent past, and the forecast with its band."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from app.models.catalog import Served
from app.models.encoding import decoded, described_span
from app.plots import target_names
from app.plots.canvas import BLUE, GREY, VERMILION, WIDTH, cloud, label, positions
from app.plots.outlook import Outlook

HEIGHT = 4.2  # inches
# More features than this are counted and not named, so that the note stays within three lines.
MOST_NAMED_FEATURES = 6
NAME_LETTERS = 20
LINE_LETTERS = 135


def forecast(figure: Figure, served: Served, outlook: Outlook) -> None:
    figure.set_size_inches(WIDTH, HEIGHT)
    axes = figure.subplots()
    times = np.concatenate([outlook.past_times, outlook.future_times])
    past, future = np.split(positions(axes.xaxis, outlook.time, times), [len(outlook.past_times)])
    has_two_values = target_names.has_two_values(served)
    if has_two_values or not np.diff(past).all():  # no line can join several rows of one time
        cloud(axes, past, outlook.observed)
    else:
        axes.plot(past, outlook.observed, ".-", color=BLUE, lw=1, markersize=3, label="Observed")

    found = outlook.forecast
    assert found.lower is not None
    assert found.upper is not None
    band = f"95% {'confidence' if has_two_values else 'prediction'} band"
    axes.plot(future, found.values, ".-", color=VERMILION, lw=1.3, markersize=3, label="Forecast")
    if len(future) > 1:
        axes.fill_between(
            future, found.lower, found.upper, color=VERMILION, alpha=0.2, lw=0, label=band
        )
    else:
        axes.vlines(future, found.lower, found.upper, color=VERMILION, alpha=0.2, lw=6, label=band)
    axes.axvline(past[-1], color=GREY, lw=0.8, ls=":")

    if has_two_values:
        axes.set_ylabel(target_names.prediction(served, averaged=False))
    else:
        axes.set_ylabel(label(served.record.target))
    subject = (
        "The forecast" if outlook.series is None else f"The forecast for {label(outlook.series)}"
    )
    reach = described_span(outlook.time, outlook.reach, step=outlook.step)
    axes.set_title(f"{subject}, validated up to {reach} ahead")
    figure.legend(loc="outside upper right", ncols=3)
    if note := _assumptions(served, outlook):
        figure.supxlabel(textwrap.fill(note, LINE_LETTERS), x=0.01, ha="left", size=8.5, color=GREY)


def _assumptions(served: Served, outlook: Outlook) -> str:
    """What the forecast takes for granted, in words. Empty if the time is all that it needs."""
    held = {}
    for column, number in outlook.held.items():
        encoding = served.record.encodings[column]
        (value,) = ["missing"] if np.isnan(number) else decoded(encoding, np.array([number]))
        held[encoding.name] = f"{value:g}" if isinstance(value, float) else str(value)
    if served.record.exposure is not None:
        held[served.record.exposure] = f"{outlook.exposure:g}"
    named = [
        f"{label(name, NAME_LETTERS)} = {label(value, NAME_LETTERS)}"
        for name, value in held.items()
    ]
    if len(named) > MOST_NAMED_FEATURES:
        named[MOST_NAMED_FEATURES:] = [f"and {len(named) - MOST_NAMED_FEATURES:,} more"]
    sentences = []
    if named:
        sentences.append(f"Assumes the usual values of the past shown here: {', '.join(named)}.")
    if outlook.has_moving_dates:
        time = label(outlook.time.name, NAME_LETTERS)
        sentences.append(f"Other dates are assumed to keep their usual distance from {time}.")
    return " ".join(sentences)
