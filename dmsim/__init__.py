"""Disk margins of nonlinear models, confirmed in simulation, over a whole envelope.

The names listed here are the public interface. Every module below this one is private.

Frequencies are in rad/s, times in seconds, and phases in degrees. Gains are plain factors unless
the name says dB. Signals keep the model's own units.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.2.0"

# Each name is imported on first use, so that `import dmsim` loads no heavy library.
_HOMES = {
    "InputError": "_errors",
    "TrimError": "_errors",
    "SlowPathWarning": "modeling.tracing.evaluation",
    "Note": "_notes",
    "Loop": "linear.loop",
    "close_loop": "linear.loop",
    "with_delays": "linear.added_delay",
    "DelayedSystem": "linear.delayed_system",
    "Disk": "margins.disk",
    "Region": "margins.disk",
    "DiskMargin": "margins.result",
    "disk_margin": "margins.analysis",
    "loop_margins": "margins.analysis",
    "tolerates": "margins.analysis",
    "ClassicalMargins": "margins.classical",
    "classical_margins": "margins.classical",
    "margin_curve": "margins.curve",
    "Model": "modeling.model",
    "Trim": "modeling.trim_spec",
    "Table": "modeling.table",
    "LinearBlock": "modeling.blocks",
    "StatefulBlock": "modeling.stateful",
    "actuator": "modeling.blocks",
    "Simulator": "modeling.stepped",
    "SteppedModel": "modeling.stepped",
    "OperatingPoint": "modeling.operating_point",
    "operating_point": "modeling.given_point",
    "trim": "modeling.trimming",
    "linearize": "modeling.linearization",
    "transfer": "modeling.transfer",
    "simulate": "simulation.simulate",
    "Validation": "validation.verdict",
    "validate": "validation.verdict",
    "margin_vs_amplitude": "validation.amplitude",
    "measure_loop": "simulation.multisine",
    "Campaign": "campaign.spec.campaign",
    "run_campaign": "campaign.runner",
    "open_results": "results.reader",
    "stored_loop": "results.reader",
    "check_results": "campaign.rejudge",
    "Gate": "results.gate",
    "tune": "tuning.tuner",
    "Tuning": "tuning.result",
    "Limit": "tuning.result",
    "from_control": "adapters.control.diagram",
    "from_fmu": "adapters.fmu.model",
    "from_jsbsim": "adapters.jsbsim.model",
    "read_mat": "adapters.matlab",
    "read_response": "adapters.frequency_table",
    "plot_amplitude": "report.figures.simulations",
    "plot_bode": "report.figures.review",
    "plot_disk": "report.figures.plots",
    "plot_margin_curve": "report.figures.plots",
    "plot_nichols": "report.figures.plots",
    "plot_nichols_envelope": "report.figures.review",
    "plot_nyquist": "report.figures.plots",
    "plot_poles": "report.figures.review",
    "plot_run": "report.figures.simulations",
    "plot_safe_region": "report.figures.plots",
    "write_report": "report.dashboard.writer",
}
__all__ = sorted(_HOMES)

if _TYPE_CHECKING:
    from dmsim._errors import InputError as InputError
    from dmsim._errors import TrimError as TrimError
    from dmsim._notes import Note as Note
    from dmsim.adapters.control.diagram import from_control as from_control
    from dmsim.adapters.fmu.model import from_fmu as from_fmu
    from dmsim.adapters.frequency_table import read_response as read_response
    from dmsim.adapters.jsbsim.model import from_jsbsim as from_jsbsim
    from dmsim.adapters.matlab import read_mat as read_mat
    from dmsim.campaign.rejudge import check_results as check_results
    from dmsim.campaign.runner import run_campaign as run_campaign
    from dmsim.campaign.spec.campaign import Campaign as Campaign
    from dmsim.linear.added_delay import with_delays as with_delays
    from dmsim.linear.delayed_system import DelayedSystem as DelayedSystem
    from dmsim.linear.loop import Loop as Loop
    from dmsim.linear.loop import close_loop as close_loop
    from dmsim.margins.analysis import disk_margin as disk_margin
    from dmsim.margins.analysis import loop_margins as loop_margins
    from dmsim.margins.analysis import tolerates as tolerates
    from dmsim.margins.classical import ClassicalMargins as ClassicalMargins
    from dmsim.margins.classical import classical_margins as classical_margins
    from dmsim.margins.curve import margin_curve as margin_curve
    from dmsim.margins.disk import Disk as Disk
    from dmsim.margins.disk import Region as Region
    from dmsim.margins.result import DiskMargin as DiskMargin
    from dmsim.modeling.blocks import LinearBlock as LinearBlock
    from dmsim.modeling.blocks import actuator as actuator
    from dmsim.modeling.given_point import operating_point as operating_point
    from dmsim.modeling.linearization import linearize as linearize
    from dmsim.modeling.model import Model as Model
    from dmsim.modeling.operating_point import OperatingPoint as OperatingPoint
    from dmsim.modeling.stateful import StatefulBlock as StatefulBlock
    from dmsim.modeling.stepped import Simulator as Simulator
    from dmsim.modeling.stepped import SteppedModel as SteppedModel
    from dmsim.modeling.table import Table as Table
    from dmsim.modeling.tracing.evaluation import SlowPathWarning as SlowPathWarning
    from dmsim.modeling.transfer import transfer as transfer
    from dmsim.modeling.trim_spec import Trim as Trim
    from dmsim.modeling.trimming import trim as trim
    from dmsim.report.dashboard.writer import write_report as write_report
    from dmsim.report.figures.plots import plot_disk as plot_disk
    from dmsim.report.figures.plots import plot_margin_curve as plot_margin_curve
    from dmsim.report.figures.plots import plot_nichols as plot_nichols
    from dmsim.report.figures.plots import plot_nyquist as plot_nyquist
    from dmsim.report.figures.plots import plot_safe_region as plot_safe_region
    from dmsim.report.figures.review import plot_bode as plot_bode
    from dmsim.report.figures.review import plot_nichols_envelope as plot_nichols_envelope
    from dmsim.report.figures.review import plot_poles as plot_poles
    from dmsim.report.figures.simulations import plot_amplitude as plot_amplitude
    from dmsim.report.figures.simulations import plot_run as plot_run
    from dmsim.results.gate import Gate as Gate
    from dmsim.results.reader import open_results as open_results
    from dmsim.results.reader import stored_loop as stored_loop
    from dmsim.simulation.multisine import measure_loop as measure_loop
    from dmsim.simulation.simulate import simulate as simulate
    from dmsim.tuning.result import Limit as Limit
    from dmsim.tuning.result import Tuning as Tuning
    from dmsim.tuning.tuner import tune as tune
    from dmsim.validation.amplitude import margin_vs_amplitude as margin_vs_amplitude
    from dmsim.validation.verdict import Validation as Validation
    from dmsim.validation.verdict import validate as validate


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dmsim' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f"dmsim.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
