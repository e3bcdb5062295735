from ._jobs import FoldJob as FoldJob
from ._jobs import SimpleJob as SimpleJob
from ._log import RunLog as RunLog
from ._training import Training as Training
