"""What a finished atlas keeps of its emulator, so that later draws are as cheap as the run's last."""

from typing import Any, NamedTuple

import jax

from .._core.batching import Batcher
from .._core.trees import either
from .._geometry.frame import Frame
from .._target.model import Model
from .decoder import Decoder
from .emulator import Emulator, Wide, emulate, emulate_wide
from .network import Network
from .sampling import Batch


class Trained(NamedTuple):
    """A run gives both networks, used or not, so that like calls give like pytrees. A file holds one."""

    narrow: Network | None
    wide: Wide | None
    decoder: Decoder | None
    widened: jax.Array
    true_share: jax.Array  # of the draws, to audit; zero if the run ended on its charts

    @classmethod
    def of(cls, emulator: Emulator, widened: Any, true_share: Any) -> "Trained":
        decoder = emulator.decoder and emulator.decoder._replace(dual=None)  # type: ignore[arg-type]
        return cls(emulator.network, emulator.wide, decoder, widened, true_share)

    def stand_in(self, model: Model, frame: Frame, batch: Batch, count: Any, batcher: Batcher) -> Batch:
        """The batch with its estimates in place of the charts' at the first `count` points."""

        def with_narrow() -> Batch:
            assert self.narrow is not None
            return emulate(model, self.narrow, self.decoder, batch, count, batcher)

        def with_wide() -> Batch:
            assert self.wide is not None and self.decoder is not None
            return emulate_wide(model, self.wide, self.decoder, frame, batch, count, batcher)

        if self.wide is None:
            return with_narrow()
        return with_wide() if self.narrow is None else either(self.widened, with_wide, with_narrow)
