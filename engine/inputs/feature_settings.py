"""The settings that name features, or give a value for each."""

from collections.abc import Sequence
from typing import Any

from engine.errors import SettingsError
from engine.inputs.sample import Feature
from engine.inputs.settings import Settings, Smoother

# A message lists at most this many features, so that it stays readable on a wide table.
MOST_LISTED_FEATURES = 30
# The same for names that are wrong, which are listed beside those features.
MOST_LISTED_MISTAKES = 8


def without_selection(
    asked: Settings, resolved: Settings, before: Sequence[Feature], after: Sequence[Feature]
) -> Settings:
    """Unresolved settings for the final fit, once selection has cut `before` down to `after`."""
    update: dict[str, Any] = {"selection": None}
    if not resolved.cross_validates:  # any `cv` was for the selection alone
        update["cv"] = None
    return for_features(asked.model_copy(update=update), before, after)


def for_features(
    settings: Settings, before: Sequence[Feature], after: Sequence[Feature]
) -> Settings:
    """Unresolved settings that were written for the features `before`, cut down to `after`."""
    names = [feature.name for feature in after]
    kept: dict[str, Any] = {
        setting: {name: values[name] for name in names}
        for setting, values in values_by_name(settings, before).items()
    }
    if settings.cyclic is not None:
        check_cyclic(settings.cyclic, before)
        kept["cyclic"] = {name: settings.cyclic[name] for name in names if name in settings.cyclic}
    if settings.monotone is not None:
        check_monotone(settings, before)
        kept["monotone"] = {name: way for name, way in settings.monotone.items() if name in names}
    return settings.model_copy(update=kept)


def check_df_by_feature(settings: Settings, smoother: Smoother) -> None:
    takes_one_df = smoother != "kernel" or settings.df_scope == "total"
    if takes_one_df and isinstance(settings.df, list | dict):
        raise SettingsError(
            "A 'df' for each feature needs the smoother 'kernel', and 'df_scope' left at variable. "
            "Give one number."
        )


def check_cyclic(cyclic: dict[str, float], features: Sequence[Feature]) -> None:
    numbers = [feature.name for feature in features if not feature.levels]
    if others := sorted(set(cyclic) - set(numbers)):
        raise SettingsError(
            f"'cyclic' names {others[:MOST_LISTED_MISTAKES]}, and only a feature that is a number "
            f"or a date can wrap around. Choose among {numbers[:MOST_LISTED_FEATURES]}."
        )


def check_monotone(settings: Settings, features: Sequence[Feature]) -> None:
    numbers = [
        feature.name
        for feature in features
        if not feature.levels
        and feature.origin is None
        and feature.name not in (settings.cyclic or {})
    ]
    if others := sorted(set(settings.monotone or {}) - set(numbers)):
        raise SettingsError(
            f"'monotone' names {others[:MOST_LISTED_MISTAKES]}, and only a feature that is a plain "
            "number can have a direction: not a category, a date or a cycle. Give its values as "
            f"numbers, or choose among {numbers[:MOST_LISTED_FEATURES]}."
        )


def values_by_name(settings: Settings, features: Sequence[Feature]) -> dict[str, dict[str, float]]:
    """The settings that have a value for each feature, each as a dict by the feature's name.

    A single bandwidth is repeated for every feature. A single `df` is left out, since it may be
    the whole pilot's.
    """
    names = [feature.name for feature in features]
    listed = names[:MOST_LISTED_FEATURES]
    by_name = {}
    for setting, given in (("bandwidths", settings.bandwidths), ("df", settings.df)):
        if isinstance(given, dict):
            if unmatched := sorted(set(given) ^ set(names)):
                raise SettingsError(
                    f"'{setting}' does not match the features at "
                    f"{unmatched[:MOST_LISTED_FEATURES]}. Give one for each of {listed}."
                )
            by_name[setting] = {name: given[name] for name in names}
        elif isinstance(given, list):
            if len(given) != len(names):
                raise SettingsError(
                    f"'{setting}' has {len(given)} values for {len(names)} features. Give one for "
                    f"each of {listed}, or a single number."
                )
            by_name[setting] = dict(zip(names, given, strict=True))
        elif given is not None and setting == "bandwidths":
            by_name[setting] = dict.fromkeys(names, given)
    return by_name
