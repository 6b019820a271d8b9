# The public interface, which `__init__.py` and type checkers both read.
from . import models as models, noise as noise, plots as plots, priors as priors
from .analysis.bands import bands as bands
from .analysis.bootstrap import Bootstrap as Bootstrap, bootstrap as bootstrap
from .analysis.comparison import compare as compare
from .analysis.cross_validation import CrossValidation as CrossValidation, cross_validate as cross_validate
from .analysis.equilibria import equilibria as equilibria
from .analysis.identifiability import Identifiability as Identifiability, identifiability as identifiability
from .analysis.intervals import intervals as intervals
from .analysis.posterior.record import Posterior as Posterior
from .analysis.posterior.sampling import sample as sample
from .analysis.profiles import Profiles as Profiles, profile as profile
from .analysis.sensitivities import Sensitivities as Sensitivities, sensitivities as sensitivities
from .analysis.sparsity import sparsify as sparsify
from .codegen.generated import GeneratedCode as GeneratedCode, generate as generate
from .collocation.splines import CubicSpline as CubicSpline, RadauSpline as RadauSpline
from .data.reading import read_data as read_data
from .data.table import Data as Data
from .diagnostics.records import Status as Status
from .display.report import report as report
from .errors import DataError as DataError, FitWarning as FitWarning, ModelError as ModelError
from .estimation.evaluating import evaluate as evaluate
from .estimation.fitting import fit as fit
from .estimation.result import Fit as Fit
from .estimation.simulating import simulate as simulate
from .estimation.transcription import Transcription as Transcription, transcribe as transcribe
from .formats.petab.reading import read_petab as read_petab
from .formats.saved.file import load as load
from .formats.sbml.reading import read_sbml as read_sbml
from .solvers.options import GaussNewton as GaussNewton, Ipopt as Ipopt, Shooting as Shooting, Solver as Solver
from .symbolic.delays import delayed as delayed
from .symbolic.increments import increment as increment
from .symbolic.model import Model as Model
from .symbolic.parts import (
    At as At,
    Dose as Dose,
    Event as Event,
    Parameter as Parameter,
    Soft as Soft,
    SteadyState as SteadyState,
    When as When,
)

__version__: str
