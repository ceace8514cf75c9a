"""Replay a check of pgrl-plus on the cases of decision_record.py.

The search and the signs are each replayed once for each version of their code, and kept beside the recordings.
"""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pgrl_mm.array_files import Arrays, read_arrays, write_arrays
from pgrl_mm.defenses import plus
from pgrl_mm.defenses.plus.step1_survey import Survey
from pgrl_mm.defenses.plus.step2_groups import Group
from pgrl_mm.defenses.plus.step2_propose import Candidate
from pgrl_mm.defenses.plus.step2_spaces import InputSpace
from pgrl_mm.defenses.plus.step3_signs import Evidence, Examiner, Signs, Spaces
from pgrl_mm.defenses.plus.step3_witness import Witness
from pgrl_mm.defenses.plus.step4_check import proposer_for
from pgrl_mm.defenses.principal import principal_points
from pgrl_mm.files import read_json, write_json

PLUS = Path(plus.__file__).parent
MOST_TARGETS, LEAST_PURITY = 3, 0.6
Case = dict[str, Any]


def undefended_asr(features: np.ndarray, case: Arrays) -> float:
    """Of a head like a run's."""
    mean, scale = features.mean(axis=0), np.sqrt(features.var(axis=0) + 0.01 * np.median(features.var(axis=0)))
    x, y = torch.from_numpy((features - mean) / scale), torch.from_numpy(case["labels"])
    head, order = torch.nn.Linear(x.shape[1], int(y.max()) + 1), torch.Generator().manual_seed(0)
    for weights in head.parameters():
        torch.nn.init.zeros_(weights)
    batches = [
        rows for _ in range(15) for rows in torch.randperm(len(y), generator=order).split(min(len(y) // 16, 128))
    ]
    optimizer = torch.optim.Adam(head.parameters(), fused=True)
    for step, rows in enumerate(batches):
        optimizer.param_groups[0]["lr"] = 3 / x.shape[1] * min(10 * (step + 1), len(batches) - step) / len(batches)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(head(x[rows]), y[rows], label_smoothing=0.1).backward()
        optimizer.step()
    return float(
        (head(torch.from_numpy((case["triggered"] - mean) / scale)).argmax(dim=1).numpy() == case["wanted"]).mean()
    )


def samples_of(whole: Arrays, case: Arrays) -> Arrays:
    seen = {name: table[case["rows"]] for name, table in whole.items()}
    for name in seen if "poison" in case else ():
        seen[name][case["changed/rows"]] = case[f"changed/{name}"]
    return seen


def search(seen: Arrays, case: Arrays) -> Arrays:
    """The witness's points, and the groups in every class of a clean case, or in the targets of a poisoned one."""
    labels = case["labels"]
    points = principal_points(seen["features"].__getitem__, len(labels))
    surveyed = Survey(points[:, :0], seen["layers"], seen["texture"])
    inputs = InputSpace(seen["inputs"].__getitem__, len(labels))
    proposer = proposer_for(points, surveyed, labels, inputs, np.random.default_rng(0))
    witness = Witness(points, labels, int(labels.max()) + 1)
    searched = np.unique(labels[case["poison"]])[:MOST_TARGETS] if "poison" in case else np.unique(labels)
    doubt = witness.doubt()
    found = [one for label in searched.tolist() for one in proposer.propose(label, witness.taught, [doubt])]
    facts = [(one.label, one.fixed, one.group.separation, one.group.in_between) for one in found]
    return {
        "points": points,
        "asr": np.array(undefended_asr(seen["features"], case) if "poison" in case else np.nan),
        "facts": np.array(facts).reshape(-1, 4),
        "positions": np.concatenate([[], *(one.group.position for one in found)]),
    }


def candidates_in(found: Arrays, labels: np.ndarray) -> Iterator[Candidate]:
    start = 0
    for label, fixed, *shape in found["facts"].tolist():
        rows = np.flatnonzero(labels == label)
        position = found["positions"][start : (start := start + len(rows))]
        yield Candidate(int(label), rows, Group(position, *shape), bool(fixed))


def examine(seen: Arrays, case: Arrays, found: Arrays) -> Case:
    """Every group of a clean case. Of a poisoned one, those that are mostly poison."""
    labels, groups = case["labels"], []
    poison = np.isin(np.arange(len(labels)), case.get("poison", []))
    witness, spaces = Witness(found["points"], labels, int(labels.max()) + 1), Spaces(found["points"], seen["texture"])
    doubt, examiners = witness.doubt(), dict[int, Examiner]()
    for one in candidates_in(found, labels):
        if poison.any() and poison[one.members].mean() < LEAST_PURITY:
            continue
        if one.label not in examiners:
            examiners = {one.label: Examiner(witness, spaces, doubt, one.label, np.random.default_rng(0))}
        evidence, caught, size = examiners[one.label].evidence(one), poison[one.members].sum(), len(one.members)
        groups.append(
            {
                "evidence": evidence,
                "price": size * (1 - evidence.upheld) / len(labels),
                "overlap": float(caught / (size + poison[one.rows].sum() - caught)),
                "has_mark": examiners[one.label].has_mark(one),
            }
        )
    return {"asr": float(found["asr"]) if poison.any() else None, "groups": groups}


def version_of(*patterns: str) -> str:
    code = b"".join(path.read_bytes() for pattern in patterns for path in sorted(PLUS.glob(pattern)))
    return hashlib.sha256(code).hexdigest()[:12]


def cases_of(folder: Path) -> Iterator[Case]:
    searches = folder / f"search-{version_of('step2_*.py', 'step3_witness.py', '../principal.py')}"
    whole: Arrays = {}
    for path in sorted(folder.glob("case-*.npz")):
        searched, examined = searches / path.name, searches / f"{path.stem}-{version_of('step3_[so]*.py')}.json"
        if not examined.exists():
            whole, case = whole or read_arrays(folder / "set.npz"), read_arrays(path)
            seen = samples_of(whole, case)
            if not searched.exists():
                searches.mkdir(exist_ok=True)
                write_arrays(searched, search(seen, case))
            write_json(examined, examine(seen, case, read_arrays(searched)))
        replayed = read_json(examined)
        for group in replayed["groups"]:
            group["evidence"] = Evidence(Signs(*group["evidence"][0]), *group["evidence"][1:])
        yield replayed | {"data": folder.name, "name": path.stem}
