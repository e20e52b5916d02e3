"""The names under which files hold a run's arrays.

Each record lists its arrays as `name`, or as `name=field` where the field is called otherwise. So a field is
renamed by editing its entry here, and no file changes. A field that is not listed is not saved. One that a
file lacks keeps the value that a new run gives it, and a name that is no longer listed is ignored.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from tangentjax._active.densities import Known
from tangentjax._active.process import Kernel
from tangentjax._active.state import State as Lessons
from tangentjax._core.trees import PyTree, T
from tangentjax._driver.ledger import Ledger
from tangentjax._driver.monitor import Monitor
from tangentjax._driver.phases import Run
from tangentjax._driver.rounds import State
from tangentjax._driver.training import Training
from tangentjax._estimate.errors import ErrorCurve, Sums
from tangentjax._estimate.reservoir import Reservoir, Scatter, Totals
from tangentjax._evaluation.calls import Calls
from tangentjax._geometry.charts import Chart
from tangentjax._geometry.group import Group
from tangentjax._geometry.local import Local
from tangentjax._geometry.symmetries import Symmetries
from tangentjax._geometry.whitening import Whitening
from tangentjax._proposal.maps import Components
from tangentjax._proposal.mixture import Mixture
from tangentjax._refinement.seeding import Seeds
from tangentjax._search.archive import Peaks, Ridges
from tangentjax._search.region import Region
from tangentjax._search.starts.coverage import Landscape
from tangentjax._search.starts.screening import Screened
from tangentjax._search.state import Particles, Search
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._surrogate.decoder import Code, Decoder
from tangentjax._surrogate.emulator import Emulator
from tangentjax._surrogate.examples import Examples
from tangentjax._surrogate.network.folding import Fold
from tangentjax._surrogate.network.network import Network
from tangentjax._target.space.domain import Domain
from tangentjax._transport import maps
from tangentjax._transport.bridge import Bridge, Ladder
from tangentjax._transport.course import Course, Ensemble, Results, Tally, Waves
from tangentjax._transport.hamiltonian import Leg, Point, Tuning
from tangentjax._transport.maps import Hubs, Law, LowRank, Pairs, Skew, Transport
from tangentjax._transport.sampler import Journey
from tangentjax._transport.store import Precision, Store
from tangentjax._transport.strata import Strata

NAMES: dict[type, str] = {
    Run: "search atlas",
    Calls: "alpha jacobian hessian gradient idle",
    Domain: "lower upper",
    # The search
    Search: "region peaks particles ridges memory steps starts trials calls status",
    Region: "domain centre spread",
    Peaks: "local log_mass hits",
    Local: "theta log_density gradient root",
    Particles: "unit log_ratio beta log_evidence levels",
    Ridges: "theta log_mass",
    Screened: "evaluations doubtful blurred",
    Landscape: "resolution rugged hops quiet",
    # The atlas
    State: "surrogate proposal group emulator examples reservoir totals monitor seeds status",
    ChartSurrogate: "whitening window charts",
    Whitening: "centre basis inverse spread scale",
    Chart: "centre coefficients log_fit gradient fisher metric valid",
    Mixture: "components epoch drawn",
    Components: "mass centre root factor log_det rows experience",
    Group: "maps filled",
    Symmetries: "source sign offset",
    Seeds: "theta filled from_base typical log_density",
    # Its surrogates
    Emulator: "states decoder",
    Network: "matrices centre spread offset fold",
    Fold: "group centre spread",
    Decoder: "centre basis dual",
    Examples: "x log_fit log_ratio codes",
    Code: "scores slopes rest",
    # Its samples and its accounts
    Reservoir: "theta log_weights",
    Totals: "filled draws tries square_worth sums ess truncated scatter variance_error",
    Sums: "log_scale weight square missed missed_variance squared_error unaudited covered probes undefined",
    Scatter: "squares freedom",
    Monitor: "ledger rounds refined keeping running restarts exact by_values efficiency inside curve "
    "training covariance unreached missing quiet discoveries",
    Ledger: "calls refinement draws sites charts probes audit",
    Training: "examples trained_on curve barred level",
    ErrorCurve: "share squared_error",
    # Active learning
    Lessons: "calls=known particles beta floor kernel turn spent audits recalled searched skipped reviews",
    Known: "theta predictions log_fit",
    Kernel: "metrics log_scales",
    # The chains
    Journey: "course store",
    Course: "task leg legs turn level ensemble origin strata waves is_heavy calls limit "
    "warm_limit tally ladder results",
    Waves: "starts done settled",
    Leg: "records spacing beta rate apart braking direct",
    Ensemble: "chains tuning transport",
    Point: "y log_density score",
    Tuning: "step own stiffness duration most_steps",
    Strata: "centres origin metric number current",
    Tally: "goal limit trajectories divergences cost precision end",
    Precision: "ess errors rows",
    Ladder: "beta upper lower direct so_far",
    Bridge: "log_ratio errors",
    Results: "log_mass error diverged precision",
    Store: "theta owner time",
    # Their map
    Transport: "low_rank local hubs",
    LowRank: "centre scale axes stretch columns",
    maps.Local: "is_used pairs skew",
    Pairs: "parents law",
    Hubs: "places skew law columns",
    Skew: "centre unit lean",
    Law: "outer slopes inner unit",
}


def _fields(record: Any) -> dict[str, str] | None:
    """By their saved names. A record from outside the package goes by its own."""
    if type(record) in NAMES:
        return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in NAMES[type(record)].split()}
    if dataclasses.is_dataclass(record):
        return {
            each.name: each.name for each in dataclasses.fields(record) if not each.metadata.get("static")
        }
    return {name: name for name in record._fields} if hasattr(record, "_fields") else None


def rebuilt(tree: T, change: Callable[[str, Any], Any], path: str = "") -> T:
    """`tree` with `change(name, array)` in place of each array that is saved."""

    def part(name: Any, value: PyTree) -> PyTree:
        return rebuilt(value, change, f"{path}/{name}".lstrip("/"))

    node: Any = tree
    if (fields := _fields(node)) is not None:
        parts = {field: part(name, getattr(node, field)) for name, field in fields.items()}
        return node._replace(**parts) if hasattr(node, "_replace") else dataclasses.replace(node, **parts)
    if isinstance(node, dict):
        node = {name: part(name, value) for name, value in node.items()}
    elif isinstance(node, list | tuple):
        node = type(node)(part(index, value) for index, value in enumerate(node))
    elif node is not None:
        node = change(path, node)
    return node


def arrays_of(tree: PyTree, path: str = "") -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    rebuilt(tree, arrays.setdefault, path)
    return arrays
