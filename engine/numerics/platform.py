"""Checks what the compiled loops and the direct calls to LAPACK assume of their surroundings.

Where either assumption fails, the process would crash with no message.
"""

from engine.numerics.lapack import check_routines
from engine.numerics.vector_code import check_executable_memory


def check_platform() -> None:
    """Raises `PlatformError` now. Each part also checks for itself, when it is first used."""
    check_executable_memory()
    check_routines()
