"""Models and fit plans may be of format 2.

No table changes. The revision makes an older release, which cannot read them, refuse the database.
"""

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """Format 1 is read as it stands."""
