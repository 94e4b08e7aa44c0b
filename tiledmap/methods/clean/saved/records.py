"""What a saved model may hold. This table is the format; the classes are free to move and grow.

A row gives a record's name, its class, and what each field holds. `stored>own` names a field that
the class calls otherwise. The kernels index their arrays unchecked, so every shape is stated:

    number, flag, text, any      a plain value
    count, R                     a whole number from 0; a capital also binds it to that letter
    f4[K,S+1]  f[B]  b[B]  i[N]  an array of float32, any floats, booleans or integers
    column                       one value for each band, as (B, 1, 1)
    Name|Other                   a record
    X*  X*B  X?                  a list of X; one of B of them; X or nothing

A letter keeps its first value within a record, and B is the number of bands that a step is for.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pkgutil import resolve_name

_STEP = (
    "Denoise|Repair|Despeckle|Deconvolve|Relabel|Posterior|RestoreSpectra|OnCoarseGrid|Destripe|"
    "RemoveRuns|FillDeadLines|Unfade|Unband|OnBlocks"
)
_TABLE = f"""
Model methods.clean.saved.model: encoding=Encoding shape=count*2 asked=any used=any max_gap=count
    judgements=Judgement*N destripers=Restorer* restorers=Restorer* estimates=any summary=text
    fingerprint=text
Encoding damage.sample: dtype=text limits=number*2 bit_depth=count has_palette=flag
    bands=BandMetadata*N
BandMetadata damage.recognition.metadata: name=text context=text scale=number offset=number
    has_classes=flag
Judgement damage.judging: verdict=Verdict is_image=flag categorical=flag grid=CoarseGrid?
    sar_scale=text?
Verdict damage.recognition.verdicts: noise=text confidence=number runner_up=text?
    runner_up_confidence=number
Restorer methods.clean.saved.model: bands=count*B steps={_STEP}*
    fill=Fill|FillLabels|FillProbabilities?
OnBlocks damage.base: step={_STEP}

Clique priors.mixture: rows=R columns=C bands=B
Scorer priors.mixture: basis=f4[(R*C*B+3)//4,R*C*B+1,4] leading=f4[K,L,4*L+1,4]
    trailing=f4[(K+3)//4,4*((R*C*B+3)//4-L)+1,4]
CliqueFilter priors.filters: clique=Clique scorer=Scorer maps=f4[K,(R*C*B+15)//16,R*C*B+1,16]
    weights=f4[K,R,(C*B+15)//16*16] stride=S
Infill priors.denoiser: mean=f[B] covariance=f[B,B]
DistantPairs priors.distant: axes=f4[B,B] drift_share=number
UnitDenoiser priors.denoiser: filter=CliqueFilter infill=Infill variances=f[B,K]
    distant=DistantPairs?

Denoise damage.denoising: stabilisers=Additive|Guide|Anscombe*B denoiser=UnitDenoiser
Additive damage.gaussian: centre=number sigma=number floor=number? ceiling=number?
Guide damage.gaussian: centre=number sigma=number floor=number? ceiling=number?
Anscombe damage.poisson: centre=number gain=number zero=number

Repair damage.outliers.repair: channels=BitChannel|ImpulseChannel|SpeckChannel*B
    bands_vouch=flag predictors=CliqueFilter*
RepairUnits damage.outliers.repair.Units: origin=number step=number
BitChannel damage.bitflip: units=RepairUnits rate=number depth=D top=count origins=i[W]?
    ghost_share=number saturates=flag*2
ImpulseChannel damage.impulse: units=RepairUnits rates=number*3 span=number*4
SpeckChannel damage.outliers.specks: units=RepairUnits rate=number size=number

Despeckle damage.speckle.despeckling: backscatter=Backscatter looks=number*B passes=UnitDenoiser*2
Backscatter damage.speckle.backscatter: scale=text is_integer=flag gains=column offsets=column
    units=column floors=column stretches=Stretch* ceiling=number
Stretch damage.speckle.stretch: unit=number looks=number floor=number black=number

Deconvolve damage.blur.deconvolution: linear=Linear levels=column denoiser=UnitDenoiser reach=count
Linear damage.blur.deconvolution: centres=column sigmas=column infill=Infill inverse=Inverse
Inverse damage.blur.deconvolution: kernel=f[Y,X] axes=f[B,B] laws=PowerLaw*B
PowerLaw damage.blur.spectrum: amplitude=number slope=number

Relabel damage.labels: remedies=Remedy*B
Remedy damage.labels: classes=f[Q] contexts=ClassModel? patches=PatchModel?
ClassModel priors.labels: classes=f[Q] pairs=f[6,Q+1,Q] shapes=f[51] noise=f[Q] frequencies=f[Q]
PatchModel priors.patches: frequencies=f[Q] false_alarms=f[Q] strength=number sharpness=number
    unseen=number
Posterior damage.probabilities: scale=Scale prior=PatchModel
Scale damage.probabilities.scale: total=number is_integer=flag least=number most=number

RestoreSpectra damage.spectra.restoring: centres=f[B] sigmas=f[B] subspace=Subspace impulses=b[B]
    changed=b[B] denoisers=UnitDenoiser* extremes=f[A]?
Subspace priors.subspace: sigmas=f[B] axes=f[B,A]

OnCoarseGrid damage.resolution: grid=CoarseGrid steps={_STEP}*
CoarseGrid damage.resolution: down=Enlargement across=Enlargement
Enlargement damage.resolution: kernel=text factor=F centre=number

Fill damage.gaps.fills: surface=Surface centres=column spreads=column infill=Infill
    predictors=CliqueFilter*2 spectral=f[B,B] follows_others=column
FillLabels damage.gaps.fills:
FillProbabilities damage.probabilities: scale=Scale surface=Surface
Surface priors.surface: tension=number stiffness=number

Lines damage.stripes.lines: level=flag slope=number phase=number
StripeUnits damage.stripes.fitting.Units: centres=column spreads=column
StripePrior damage.stripes.profiles.Prior: deviations=f[2*B] likeness=number
LineModel damage.stripes.fitting: units=StripeUnits striped=b[B] pattern=f[P,2*B]
    prior=StripePrior? errors=f[2*B] broken=count* strongest_run=number
Destripe damage.stripes.fitting: lines=Lines units=StripeUnits first_line=number
    stripes=f[M,2*B] limits=number*2 errors=f[2*B] reach=count
RemoveRuns damage.stripes.fitting: lines=Lines model=LineModel reach=count
FillDeadLines damage.stripes.dead: level=flag known=number*3* fill=Fill errors=FillErrors?
    reach=count lost=number*3*
Unfade damage.stripes.fading: level=flag excess=f[M,B] prior=Fill reach=count
Unband damage.stripes.banding: down=number across=number harmonics=count* calm=number reach=count
FillErrors damage.gaps.errors: in_classes=flag spreads=any typical=any factors=any
"""


@dataclass(frozen=True)
class Record:
    kind: type
    fields: dict[str, tuple[str, str]]  # by stored name: the class's own name, and what it holds


def _record(name: str, place: str, fields: str) -> Record:
    is_named = place.rpartition(".")[2][0].isupper()
    found = re.findall(r"(\w+)(?:>(\w+))?=(\S+)", fields)
    kind = resolve_name(f"tiledmap.{place}" + ("" if is_named else f".{name}"))
    return Record(kind, {stored: (own or stored, holds) for stored, own, holds in found})


FORMAT = {x[0]: _record(*x) for x in re.findall(r"^(\w+) (\S+):(.*(?:\n .*)*)", _TABLE, re.M)}
RECORDS = {name: record.kind for name, record in FORMAT.items()}
NAMES = {kind: name for name, kind in RECORDS.items()}
