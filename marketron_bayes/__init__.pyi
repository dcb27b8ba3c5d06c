from .dynamics.params import Params as Params
from .errors import InputError as InputError

__version__: str
