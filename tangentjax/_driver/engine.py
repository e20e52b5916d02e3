"""The parts of the default method. Each can be replaced, and holds its own thresholds."""

from collections.abc import Callable

from tangentjax._active.learner import Learner
from tangentjax._core.trees import settings
from tangentjax._driver.planning import Planner
from tangentjax._driver.stopping import StoppingRule
from tangentjax._estimate.audit import Audit
from tangentjax._estimate.modes import ModeCounter
from tangentjax._linear.detection import Detector
from tangentjax._proposal.maps import Components
from tangentjax._proposal.mixture import Mixture
from tangentjax._proposal.proposal import Proposal
from tangentjax._refinement.growth import Growth
from tangentjax._refinement.mode_jumps import ModeJumps
from tangentjax._refinement.seeding import Seeding
from tangentjax._search.search import Searcher
from tangentjax._surrogate.network.network import NeuralNetwork, WideNetwork
from tangentjax._surrogate.surrogate import Surrogate
from tangentjax._transport.sampler import Sampler


@settings
class Engine:
    searcher: Searcher = Searcher()
    seeding: Seeding = Seeding()
    proposal: Callable[[Components], Proposal] = Mixture.start
    surrogates: tuple[Surrogate, ...] = (
        NeuralNetwork(),
        WideNetwork(),
    )  # in the order in which they are tried
    audit: Audit = Audit()
    jumps: ModeJumps = ModeJumps()
    growth: Growth = Growth()
    planner: Planner = Planner()
    stopping: StoppingRule = StoppingRule()
    modes: ModeCounter = ModeCounter()
    # For many parameters
    linear: Detector = Detector()
    transport: Sampler = Sampler()
    # For few calls
    learner: Learner = Learner()

    least_emulated: int = 25_000  # samples, below which a run has no surrogate but its charts
    # The search leaves the atlas this share of a budget, or what so many charts and values cost if that is
    # less.
    atlas_share: float = 0.6
    usual_charts: int = 300
    usual_values: int = 10_000
    seed_share: float = 0.3  # of what the search leaves, for the first charts
