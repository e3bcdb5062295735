from ._chain import Chain as Chain
from ._chain import ChainFacts as ChainFacts
from ._export import export as export
from ._exported import load_chain as load_chain
from ._exported import open_decoder as open_decoder
from ._matching import match_channels as match_channels
from ._streaming import describe as describe
from ._streaming import state_after_break as state_after_break
