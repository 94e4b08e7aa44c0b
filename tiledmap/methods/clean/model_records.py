"""The classes that a saved model may hold, by the names that they have in its file.

Each is a frozen dataclass of numbers, arrays and others of these. Their names and fields are part
of the format: a class may move, and may gain a field with a default.
"""

from __future__ import annotations

from ...damage import (
    base,
    bitflip,
    denoising,
    gaussian,
    impulse,
    labels,
    poisson,
    probabilities,
    resolution,
)
from ...damage.blur import deconvolution, spectrum
from ...damage.gaps import fills
from ...damage.judging import Judgement
from ...damage.outliers import repair
from ...damage.probabilities.scale import Scale
from ...damage.recognition.metadata import BandMetadata
from ...damage.recognition.verdicts import Verdict
from ...damage.sample import Encoding
from ...damage.speckle import backscatter, despeckling, stretch
from ...damage.spectra.restoring import RestoreSpectra
from ...damage.stripes import dead, fitting, lines, profiles
from ...priors import denoiser, distant, filters, mixture, patches, subspace, surface
from ...priors.labels import ClassModel
from .model import Model
from .restorer import Restorer

_CLASSES = (
    *(Model, Encoding, BandMetadata, Judgement, Verdict, Restorer, base.OnBlocks),
    *(mixture.Clique, mixture.Scorer, filters.CliqueFilter, denoiser.UnitDenoiser, denoiser.Infill),
    *(distant.DistantPairs, denoising.Denoise, gaussian.Additive, gaussian.Guide, poisson.Anscombe),
    *(repair.Repair, bitflip.BitChannel, impulse.ImpulseChannel),
    *(despeckling.Despeckle, backscatter.Backscatter, stretch.Stretch),
    *(deconvolution.Deconvolve, deconvolution.Linear, deconvolution.Inverse, spectrum.PowerLaw),
    *(labels.Relabel, labels.Remedy, ClassModel, patches.PatchModel),
    *(probabilities.Posterior, probabilities.FillProbabilities, Scale),
    *(RestoreSpectra, subspace.Subspace),
    *(resolution.OnCoarseGrid, resolution.CoarseGrid, resolution.Enlargement),
    *(fills.Fill, fills.FillLabels, surface.Surface),
    *(fitting.Destripe, fitting.RemoveRuns, fitting.LineModel, dead.FillDeadLines, lines.Lines),
)
RECORDS: dict[str, type] = {record.__name__: record for record in _CLASSES} | {
    "RepairUnits": repair.Units,
    "StripeUnits": fitting.Units,
    "StripePrior": profiles.Prior,
}
