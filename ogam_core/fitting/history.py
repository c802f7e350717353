"""The rows before a block, and the equations that they give together with it.

With the candidates method those come from the paper's chains. Extending L chains costs L times what the
estimate itself does, so a large model takes several short blocks as one block of the paper's algorithm.
"""

from dataclasses import dataclass
from functools import partial

from ogam_core.bandwidth.candidates import ChainExtension, Chains
from ogam_core.bandwidth.methods import chain_bytes, prepare
from ogam_core.bandwidth.schedule import BandwidthChoice, candidate_bandwidths
from ogam_core.fitting.blocks import CheckedBlock
from ogam_core.fitting.fit import Fit, OpenChains
from ogam_core.model.spec import Spec
from ogam_core.solver.equations import Equations
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.smoothing import smooth_each

# After a block of more than this many times all earlier rows, the bandwidth has fallen past most candidates.
# So the tables are smoothed at the new one, and the chains are made from them when a smaller block comes.
LARGEST_CHAINED = 2
# Chains up to this size (3 smooth terms at L = 10) are extended by every block, and are stored.
SMALL_CHAIN_BYTES = 5_000_000
# Larger ones are extended when they lack this share of the rows. By then the bandwidth has fallen
# by 13 %, and the candidates reach down by 37 % at L = 10.
OPEN_SHARE = 0.5


@dataclass(frozen=True)
class Merged:
    """The earlier rows and a block together."""

    equations: Equations
    extension: ChainExtension | None = None  # if the block is to go into the chains now
    open: OpenChains | None = None  # if it is to go in later

    def chains(self) -> Chains | None:
        """The chains to keep. Call it once, when the block is final: it smooths the block L − 1 times."""
        return self.extension.finished() if self.extension else self.open


class History:
    """A fit's tables and chains, to which one block is being added."""

    def __init__(self, spec: Spec, fit: Fit, decay: float) -> None:
        self._spec, self._fit, self._decay, self._chains = spec, fit, decay, fit.chains
        self.tables = fit.tables * decay if decay < 1 else fit.tables  # faded by the block

    def prepare_chains(self, block: Tables, total: Tables, choice: BandwidthChoice) -> None:
        """Keep the chains if they suit the bandwidths chosen, and otherwise make them again or drop them."""
        spec, fit = self._spec, self._fit
        if block.totals.rows > LARGEST_CHAINED * fit.tables.rows:
            self._chains = None
        else:
            old, new = fit.estimate.bandwidths, choice.bandwidths(spec, total)
            self._chains = prepare(spec, fit.tables, self._chains, old, new)

    def merged(self, block: CheckedBlock, tables: Tables, total: Tables, choice: BandwidthChoice) -> Merged:
        """The equations with the block's latest `tables`. `total` is their sum with the earlier ones."""
        spec, chains, decay = self._spec, self._chains, self._decay
        if chains is None:
            return Merged(choice.equations(spec, total))
        smoother = partial(block.smooth, tables)
        if isinstance(chains, OpenChains):
            tables = (chains.lacking * decay if decay < 1 else chains.lacking) + tables
            smoother, decay = partial(smooth_each, tables), decay * chains.decay
        bandwidths, share = choice.bandwidths(spec, total), tables.totals.rows / total.totals.rows
        candidates = candidate_bandwidths(total.layout, bandwidths, spec.candidates)
        extension = ChainExtension(chains, smoother, candidates, share, decay)
        equations = Equations(spec, total, bandwidths, extension.first)
        # Workers smooth their blocks in parallel, which saves this process a further copy of the tables.
        if block.is_local and share < OPEN_SHARE and chain_bytes(spec, total.layout) > SMALL_CHAIN_BYTES:
            return Merged(equations, open=OpenChains(chains.centroids, chains.statistics, tables, decay))
        return Merged(equations, extension)
