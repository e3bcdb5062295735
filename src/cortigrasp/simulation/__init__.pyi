from ._participant import participant_eeg as participant_eeg
from ._scenarios import simulate as simulate
from ._simulation import MARK as MARK
from ._simulation import is_marked as is_marked
from ._write import write_simulation as write_simulation
