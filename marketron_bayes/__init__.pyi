from .dynamics.full import FullParams as FullParams
from .dynamics.full import simulate_full_paths as simulate_full_paths
from .dynamics.langevin import effective_potential as effective_potential
from .dynamics.langevin import forcing_autocovariance as forcing_autocovariance
from .dynamics.langevin import memory_kernel as memory_kernel
from .dynamics.params import Params as Params
from .dynamics.reduction import reduce_params as reduce_params
from .dynamics.reduction import reduction_ledger as reduction_ledger
from .dynamics.simulation import simulate_paths as simulate_paths
from .errors import InputError as InputError
from .market.closes import load_closes as load_closes
from .market.load import load_surface as load_surface
from .market.surface import Surface as Surface
from .posterior.physical.run import PhysicalRun as PhysicalRun
from .posterior.physical.run import estimate_physical as estimate_physical
from .posterior.physical.run import load_physical_run as load_physical_run
from .pricing.accurate import implied_vols as implied_vols
from .pricing.fast import surface_pricer as surface_pricer

__version__: str
