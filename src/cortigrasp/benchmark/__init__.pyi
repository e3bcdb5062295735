from ._jobs import JOBS as JOBS
from ._measure import describe_machine as describe_machine
from ._measure import measure as measure
