# The public names. They load on first use, so that `vsi --help` never pays for DOLFINx.
from .api import (
    identify as identify,
    refine as refine,
    regression_system as regression_system,
    validate as validate,
)
from .core.errors import (
    ComputationError as ComputationError,
    InputError as InputError,
    VsiError as VsiError,
)
from .core.parallel import print as print
from .data.arrays import from_arrays as from_arrays
from .data.degrading import add_noise as add_noise, coarsen as coarsen
from .data.describing import describe as describe
from .data.labelled import from_xarray as from_xarray
from .data.loading import load as load, load_experiments as load_experiments
from .data.points import from_points as from_points
from .data.recorder import Recorder as Recorder
from .data.snapshots import (
    GridSnapshots as GridSnapshots,
    PointSnapshots as PointSnapshots,
    Snapshots as Snapshots,
)
from .data.writing import save as save
from .discovery.options import PaperMethod as PaperMethod, WideMethod as WideMethod
from .library.catalogue import Library as Library
from .library.loading import load_library as load_library
from .library.terms import (
    Term as Term,
    auxiliary as auxiliary,
    family as family,
    monomials as monomials,
    term as term,
)
from .measurement.options import Measurement as Measurement
from .model.diagnostics import Diagnostic as Diagnostic
from .model.request import Prior as Prior
from .model.result import Equation as Equation, Estimate as Estimate, Result as Result
from .model.result_file import load_result as load_result
from .report.page import write_report as write_report
from .report.plots import (
    plot_coefficients as plot_coefficients,
    plot_fields as plot_fields,
    plot_loss as plot_loss,
)
from .simulation.benchmark_models import benchmark_model as benchmark_model
from .simulation.forecasting import forecast as forecast
from .simulation.run import simulate as simulate

__version__: str
