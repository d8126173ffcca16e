"""A target of true/false or yes/no, as the ones and zeros whose mean is a probability."""

from typing import Any

import numpy as np

from engine.inputs.levels import ANSWERS

# NumPy's kinds of array that can hold answers: booleans, objects and the two kinds of text.
_KINDS = "bOUT"


def as_target(y: Any) -> Any:
    """Answers become 1 and 0, and their gaps NaN. Numbers pass unchanged; other text is refused."""
    values = np.asarray(y)
    if values.ndim == 0 or values.dtype.kind not in _KINDS:
        return y
    cells = values.ravel().tolist()
    words = sorted({str(cell) for cell in cells if _is_word(cell)})
    if not words:
        return y
    numbers = {word: ANSWERS.code_of(word) for word in words}
    unknown = [word for word, number in numbers.items() if number is None]
    if unknown:
        raise ValueError(
            f"The target holds the text {unknown[0]!r}. Give numbers, true/false or yes/no. For "
            f"the probability of one level, compare the target with it: y == {unknown[0]!r}."
        )
    return np.reshape([_number(cell, numbers) for cell in cells], values.shape)


def _is_word(cell: Any) -> bool:
    """Whether this is a boolean, or text that does not spell a number."""
    if not isinstance(cell, str):
        return isinstance(cell, bool | np.bool_)
    try:
        float(cell)
    except ValueError:
        return True
    return False


def _number(cell: Any, numbers: dict[str, int | None]) -> float | None:
    """One cell of a target that holds answers, among which a number can only be 1 or 0."""
    if str(cell) in numbers:
        return numbers[str(cell)]
    try:
        number = float(cell)
    except TypeError:  # None, or the gap of pandas
        return np.nan
    if number not in (0, 1) and not np.isnan(number):
        raise ValueError(f"The target mixes yes or no with the number {cell}. Give it one kind.")
    return number
