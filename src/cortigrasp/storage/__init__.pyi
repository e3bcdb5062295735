from ._file import FILE_NAME as FILE_NAME
from ._file import load as load
from ._file import save as save
from ._kinds import KINDS as KINDS
from ._kinds import build_module as build_module
from ._kinds import class_of as class_of
from ._kinds import describe_module as describe_module
