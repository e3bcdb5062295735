"""Decode the hand from the brain: kinematics, grasp type, force and EMG from EEG and ECoG."""

import lazy_loader

from cortigrasp import errors as errors

# __init__.pyi lists the public names. Each is loaded on first use, since torch takes seconds to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
