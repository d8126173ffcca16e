"""The work behind each kind of job."""

from app.fits.task import run_fit
from app.jobs.schemas import Kind
from app.jobs.task import Task
from app.scorings.task import run_scoring

TASKS: dict[Kind, Task] = {"fit": run_fit, "scoring": run_scoring}
