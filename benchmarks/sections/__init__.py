"""The sections of the table. To add one, write a function that yields rows and list it here."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks.report import Row
from benchmarks.sections import (
    banks,
    batches,
    channels,
    colored,
    device,
    factored,
    first_filter,
    first_fit,
    fitting,
    gate,
    inertial,
    irregular,
    jump,
    likelihoods,
    memory,
    nonlinear,
    online,
    per_step,
    plain_call,
    regular,
    sampling,
    scaling,
    selection,
    settled,
    single_precision,
    sizes,
    sliding,
    wide,
)


class Section(NamedTuple):
    run: Callable[[], Iterator[Row]]
    peer: str | None = None  # the package that `run` imports; without it the section is skipped


SECTIONS = {
    "dynamax": Section(regular.against_dynamax, peer="dynamax"),
    "statsmodels": Section(regular.against_statsmodels, peer="statsmodels"),
    "sizes": Section(sizes.run, peer="dynamax"),
    "missing": Section(regular.with_missing_values, peer="dynamax"),
    "settled": Section(settled.against_dynamax, peer="dynamax"),
    "settled-sm": Section(settled.against_statsmodels, peer="statsmodels"),
    "ssfortran": Section(settled.against_ssfortran, peer="ssfortran"),
    "wide": Section(wide.run, peer="statsmodels"),
    "irregular": Section(irregular.compiled_calls, peer="cd_dynamax"),
    "first-call": Section(irregular.first_calls, peer="cd_dynamax"),
    "first-fit": Section(first_fit.run, peer="dynamax"),
    "first-filter": Section(first_filter.run, peer="dynamax"),
    "plain-call": Section(plain_call.run),
    "channels": Section(channels.run),
    "scaling": Section(scaling.run),
    "per-step": Section(per_step.run),
    "memory": Section(memory.run),
    "gate": Section(gate.run),
    "likelihoods": Section(likelihoods.run),
    "sliding": Section(sliding.run),
    "selection": Section(selection.run),
    "banks": Section(banks.run, peer="dynamax"),
    "fitting": Section(fitting.run, peer="statsmodels"),
    "jump": Section(jump.run, peer="scipy"),
    "colored": Section(colored.run),
    "batches": Section(batches.against_dynamax, peer="dynamax"),
    "study": Section(batches.alone),
    "device": Section(device.run),
    "factored": Section(factored.against_covariance),
    "cuthbert": Section(factored.against_cuthbert, peer="cuthbert"),
    "float32": Section(single_precision.against_dynamax, peer="dynamax"),
    "long-lag": Section(single_precision.against_float64),
    "online": Section(online.run, peer="filterpy"),
    "nonlinear": Section(nonlinear.run, peer="cd_dynamax"),
    "inertial": Section(inertial.run, peer="numpy"),
    "jaxlie": Section(inertial.against_jaxlie, peer="jaxlie"),
    "particles": Section(sampling.particles, peer="cuthbert"),
    "ensemble": Section(sampling.ensemble, peer="cuthbert"),
    "sample-sizes": Section(sampling.sizes),
}
