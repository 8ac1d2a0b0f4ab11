"""The modality of a file whose format has no field for it."""

import json
import re
from pathlib import Path

from napari_fusion.io.medical.scan import HOUNSFIELD

_WORDS = {"pet": "PT", "suv": "PT", "spect": "NM", "ct": "CT"}
_OTHER_WORDS = {"mr", "mri", "t", "mask", "seg", "fused"}  # "t" is left of T1 and T2.
_MODALITIES = {"CT": "CT", "MR": "MR", "PT": "PT", "PET": "PT", "NM": "NM"}


def modality_and_unit(path: Path) -> tuple[str | None, str | None]:
    """Take them from the JSON file that dcm2niix and BIDS put beside it, else from its name."""
    stem = Path(path.name.removesuffix(".gz")).stem
    try:
        modality = _MODALITIES[json.loads(path.with_name(f"{stem}.json").read_bytes())["Modality"]]
    except (OSError, ValueError, LookupError, TypeError):
        # A name such as "pet_ct" or "ct_in_pet_space" proves nothing.
        words = set(re.findall("[a-z]+", stem.lower()))
        named = {_WORDS[word] for word in words & _WORDS.keys()}
        if len(named) != 1 or words & _OTHER_WORDS:
            return None, None
        return named.pop(), "SUV" if "suv" in words else None
    return modality, HOUNSFIELD if modality == "CT" else None
