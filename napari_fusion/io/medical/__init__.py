"""Scans: NIfTI, NRRD, MetaImage and DICOM, placed in the patient's coordinates."""

from napari_fusion.io.medical.scan import Scan, describe

__all__ = ["Scan", "describe"]
