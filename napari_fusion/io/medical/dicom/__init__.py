"""DICOM: files are found, their frames grouped into series, and those stacked."""
