from ._imagining import MOTOR_CAP as MOTOR_CAP
from ._imagining import imagery_eeg as imagery_eeg
from ._participant import participant_eeg as participant_eeg
from ._scenarios import simulate as simulate
from ._simulation import Simulation as Simulation
from ._simulation import is_marked as is_marked
from ._write import write_simulation as write_simulation
