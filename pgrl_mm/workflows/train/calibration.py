"""Calibrating a network that was trained by gradient steps.

It has learned every training sample, and their augmented views are no stand-in for new ones: they are too easy on some
data and too hard on other data. So a validation split calibrates it, or else the samples that its trial held out.
"""

import numpy as np

from ...data.dataset import DataPlan, Dataset
from ...data.loading import Loader, matched
from ...data.samples import Samples
from ...errors import PgrlError
from ...networks.network import Network
from ...progress import log
from ...text import printable
from ...training.outside import logits_of
from ...training.temperature import fit_temperature
from ...training.trainer import Trainer

_FEWEST, _MOST = 50, 1000  # samples


def calibrate(
    trainer: Trainer, network: Network, plan: DataPlan, dataset: Dataset, from_trial: float | None = None
) -> bool:
    """Divide the head's weights by a temperature. Returns whether the network is calibrated now."""
    if trainer.history and "temperature" in trainer.history[-1]:
        return True  # a ridge head, by its left-out scores
    if (unseen := _unseen_validation(plan, dataset)) is not None:
        logits = logits_of(trainer, network, unseen.x)
        temperature = fit_temperature(logits, np.eye(logits.shape[1])[unseen.y])
    elif from_trial and not network.projection:  # the trial's network has none
        temperature = from_trial
    else:
        return False
    network.head.set_weights([weights / temperature for weights in network.head.get_weights()])
    return True


def _unseen_validation(plan: DataPlan, dataset: Dataset) -> Samples | None:
    """Without the samples that are also tested on, or trained on."""
    classes, tested = set(dataset.classes), {entry.path for entry in plan.test}
    listed = matched(plan.listing.split("val"), classes)
    entries = [entry for entry in listed if entry.label in classes and entry.path not in tested]
    if len(entries) < _FEWEST:
        return None
    try:
        spread = entries[:: (len(entries) - 1) // _MOST + 1]
        samples = Loader(dataset.form, max_unreadable=1).load(spread, "validation", dataset.classes)
    except PgrlError as error:  # a finished training must not be lost for this
        log.warning(printable(f"The model is not calibrated. {error}"))
        return None
    copies = [samples.find_in(other) >= 0 for other in (dataset.train, dataset.trusted, dataset.test)]
    unseen = np.flatnonzero(~np.any(copies, axis=0))
    return samples.take(unseen) if len(unseen) >= _FEWEST else None
