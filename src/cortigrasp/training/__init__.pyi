from ._lightning import Training as Training
from ._log import RunLog as RunLog
